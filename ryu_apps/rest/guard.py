"""Which calls get in: by their token, and by the page that a browser makes them from."""

import hmac
from collections.abc import Mapping
from hashlib import sha256

from netmodel.errors import quote
from netmodel.tenants import Tenant
from ryu_apps.access import Access, is_loopback
from ryu_apps.rest.errors import HttpError

HEALTH_PATH = "/healthz"
#: Stands for a caller without a token. No request is this tenant's, as no name has a slash.
_NOBODY = Tenant.model_construct(name="/", hosts=())
_CHALLENGE = {"WWW-Authenticate": 'Bearer realm="sluice"'}


class Guard:
    """Judges a call by its headers alone, so a refused body is never read."""

    def __init__(self, access: Access) -> None:
        self._tokens, self._needed = access.tokens, access.needs_token
        # Looked up by digest, so the time that it takes says nothing of any token.
        self._tenants = {_digest(token): tenant for token, tenant in access.tenant_tokens.items()}
        self._any_host = access.insecure or self._needed

    def check(
        self, method: str, path: str, headers: Mapping[str, str], public: bool = False
    ) -> Tenant | None:
        """The tenant who calls, if any. Raises `HttpError` unless the call may go on.

        A `public` call holds no data, so it needs no token, and a link on another site may lead
        to it.
        """
        host = headers.get("Host", "localhost").lower()
        if not public:
            _check_origin(host, headers)
        self._check_host(host)
        if not self._needed or public:
            return None
        try:
            return self._check_token(method, headers.get("Authorization", ""))
        except HttpError:
            if path != HEALTH_PATH:
                raise
        return _NOBODY if self._tenants else None

    def _check_host(self, host: str) -> None:
        # A page that points its own name at 127.0.0.1 is of the same origin, but for that name.
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if not (self._any_host or is_loopback(name)):
            raise HttpError(
                403, f"Host: without a token, use localhost or its address, not {quote(host)}"
            )

    def _check_token(self, method: str, authorization: str) -> Tenant | None:
        scheme, _, given = authorization.partition(" ")
        if scheme.lower() != "bearer":
            raise HttpError(401, "this controller needs a bearer token", None, **_CHALLENGE)
        shown = given.strip().encode(errors="replace")
        if tenant := self._tenants.get(_digest(given.strip())):
            return tenant
        writes, reads = (
            token is not None and hmac.compare_digest(shown, token.encode())
            for token in self._tokens
        )
        if not (writes or reads):
            raise HttpError(401, "the token is wrong", None, **_CHALLENGE)
        if not writes and method not in ("GET", "HEAD"):
            raise HttpError(403, "the token is read-only")
        return None


def _digest(token: str) -> bytes:
    return sha256(token.encode(errors="replace")).digest()


def _check_origin(host: str, headers: Mapping[str, str]) -> None:
    origin = headers.get("Origin")
    foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    if foreign or headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
        raise HttpError(403, "a page on another origin may not call this API")
