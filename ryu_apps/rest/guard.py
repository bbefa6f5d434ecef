"""Which calls get in: by their token, and by the page that a browser makes them from."""

import hmac
from collections.abc import Mapping
from hashlib import sha256
from typing import Literal, NamedTuple

from netmodel.errors import quote
from netmodel.tenants import Tenant
from ryu_apps.access import Access, is_loopback
from ryu_apps.rest.errors import HttpError

HEALTH_PATH = "/healthz"
#: Stands for a caller without a token. No request is this tenant's, as no name has a slash.
_NOBODY = Tenant.model_construct(name="/", hosts=())
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="sluice"'}


class Caller(NamedTuple):
    """What a call's token makes of it."""

    role: Literal["writer", "reader", "tenant", "no token", "wrong token"]
    tenant: Tenant | None = None

    @property
    def is_operator(self) -> bool:
        """Whether it sees everything."""
        return self.role in ("writer", "reader")


_WRITER = Caller("writer")


class Guard:
    """Judges a call by its headers alone, so a refused body is never read.

    The names of headers are in lower case.
    """

    def __init__(self, access: Access) -> None:
        self._tokens, self._needed = access.tokens, access.needs_token
        # Looked up by digest, so the time that it takes says nothing of any token.
        self._tenants = {_digest(token): tenant for token, tenant in access.tenant_tokens.items()}
        self._any_host = access.insecure or self._needed

    def identify(self, headers: Mapping[str, str]) -> Caller:
        """Who calls. Where no token is needed, everyone is a writer."""
        if not self._needed:
            return _WRITER
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            return Caller("no token")
        if tenant := self._tenants.get(_digest(given.strip())):
            return Caller("tenant", tenant)
        shown = given.strip().encode(errors="replace")
        writes, reads = (
            token is not None and hmac.compare_digest(shown, token.encode())
            for token in self._tokens
        )
        if writes:
            return _WRITER
        return Caller("reader" if reads else "wrong token")

    def check(
        self, caller: Caller, method: str, path: str, headers: Mapping[str, str], public: bool
    ) -> Tenant | None:
        """The tenant whose view the call gets, if any. Raises `HttpError` unless it may go on.

        A `public` call holds no data, so it needs no token, and a link on another site may lead
        to it.
        """
        host = headers.get("host", "localhost").lower()
        if not public:
            _check_origin(host, headers)
        if not self._any_host:
            _check_host(host)
        if public:
            return None
        error = _token_error(caller, method)
        if error is None:
            return caller.tenant
        if path != HEALTH_PATH:
            raise error
        return _NOBODY if self._tenants else None


def _token_error(caller: Caller, method: str) -> HttpError | None:
    if caller.role == "no token":
        return HttpError(401, "this controller needs a bearer token", None, **_CHALLENGE)
    if caller.role == "wrong token":
        return HttpError(401, "the token is wrong", None, **_CHALLENGE)
    if caller.role == "reader" and method not in ("GET", "HEAD"):
        return HttpError(403, "the token is read-only")
    return None


def _digest(token: str) -> bytes:
    return sha256(token.encode(errors="replace")).digest()


def _check_host(host: str) -> None:
    # A page that points its own name at 127.0.0.1 is of the same origin, but for that name.
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    if not is_loopback(name):
        raise HttpError(
            403, f"Host: without a token, use localhost or its address, not {quote(host)}"
        )


def _check_origin(host: str, headers: Mapping[str, str]) -> None:
    origin = headers.get("origin")
    foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    if foreign or headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        raise HttpError(403, "a page on another origin may not call this API")
