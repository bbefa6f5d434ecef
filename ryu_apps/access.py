"""Who may reach the controller: tokens and TLS. Importing this does not import the framework."""

import ssl
from collections.abc import Callable
from functools import cached_property, lru_cache
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, TypeVar, cast

from pydantic import Field, PrivateAttr

from netmodel.errors import SluiceError
from netmodel.fields import Model
from netmodel.files.tenants import read_tenants
from netmodel.tenants import Tenant
from netmodel.tokens import READ_TOKEN_VARIABLE, TOKEN_VARIABLE, read_token

T = TypeVar("T")


class Tokens(NamedTuple):
    """The bearer tokens in force. With neither, no call needs one."""

    write: str | None
    read: str | None


class Access(Model):
    """How callers and switches prove who they are. Each field is also a command-line flag."""

    token_file: Path | None = Field(
        default=None, description=f"A file with the read-write token (or set {TOKEN_VARIABLE})."
    )
    read_token_file: Path | None = Field(
        default=None, description=f"A file with the read-only token (or set {READ_TOKEN_VARIABLE})."
    )
    tenants: Path | None = Field(
        default=None, description="A file of tenants, with their tokens, hosts and quotas."
    )
    tls_cert: Path | None = Field(
        default=None, description="Serve REST over TLS with this PEM certificate."
    )
    tls_key: Path | None = Field(default=None, description="The key of --tls-cert.")
    openflow_cert: Path | None = Field(
        default=None, description="Serve OpenFlow over TLS with this PEM certificate."
    )
    openflow_key: Path | None = Field(default=None, description="The key of --openflow-cert.")
    openflow_ca: Path | None = Field(
        default=None, description="The CA that must have signed each switch's certificate."
    )
    insecure: bool = Field(
        default=False, description="Listen off loopback without a token, or without OpenFlow TLS."
    )

    #: What a pipe gave, by the field that names it. It cannot be read a second time.
    _piped: dict[str, Any] = PrivateAttr(default_factory=dict)

    def read_again(self) -> "Access":
        """The same flags, with what their files say from now on."""
        fresh = Access(**{name: getattr(self, name) for name in self.model_fields_set})
        fresh._piped.update(self._piped)
        return fresh

    def _read(self, field: str, read: Callable[[Any], T]) -> T:
        path: Path | None = getattr(self, field)
        if field in self._piped:
            return cast(T, self._piped[field])
        value = read(path)
        if path is not None and not path.is_file():
            self._piped[field] = value
        return value

    @cached_property
    def tokens(self) -> Tokens:
        """The tokens in their files or the environment."""
        write = self._read("token_file", lambda p: read_token(p, "--token-file", TOKEN_VARIABLE))
        read = self._read(
            "read_token_file", lambda p: read_token(p, "--read-token-file", READ_TOKEN_VARIABLE)
        )
        if write and write == read:
            raise SluiceError("the read-only token must differ from the read-write token")
        return Tokens(write, read)

    @cached_property
    def tenant_tokens(self) -> dict[str, Tenant]:
        """Each tenant, by its token."""
        tenants = self._read("tenants", read_tenants) if self.tenants else {}
        for token in self.tokens:
            if token in tenants:
                raise SluiceError(f"--tenants: {tenants[token].name} has an operator's token")
        return tenants

    @property
    def needs_token(self) -> bool:
        """Whether callers must show one."""
        return bool(self.tenant_tokens) or any(self.tokens)

    def check(self, listen: tuple[str, int], openflow: tuple[str, int]) -> None:
        """Refuse to be open to other machines by accident."""
        if not (self.needs_token or self.insecure or is_loopback(listen[0])):
            raise SluiceError(
                f"--listen: {listen[0]} is not loopback, so it needs a token: give --token-file "
                f"or set {TOKEN_VARIABLE}, or let anyone in with --insecure"
            )
        if not (self.openflow_cert or self.insecure or is_loopback(openflow[0])):
            raise SluiceError(
                f"--openflow: {openflow[0]} is not loopback, so it needs TLS: give --openflow-cert,"
                " --openflow-key and --openflow-ca, or let any switch in with --insecure"
            )

    def rest_tls(self) -> ssl.SSLContext | None:
        """The context for REST, if it is to use TLS."""
        return _server_context("--tls", self.tls_cert, self.tls_key)

    def openflow_tls(self) -> ssl.SSLContext | None:
        """The context for OpenFlow, if it is to use TLS. Switches must show a certificate."""
        context = _server_context("--openflow", self.openflow_cert, self.openflow_key)
        if (context is None) != (self.openflow_ca is None):
            raise SluiceError("--openflow-cert and --openflow-ca go together: give both")
        if context:
            context.verify_mode = ssl.CERT_REQUIRED
            try:
                context.load_verify_locations(self.openflow_ca)
            except OSError as error:
                raise SluiceError(
                    f"--openflow-ca: cannot use {self.openflow_ca}: {error.strerror}"
                ) from None
        return context


@lru_cache(maxsize=16)
def is_loopback(host: str) -> bool:
    """Whether a host is this machine by its spelling alone. Names are not looked up."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _server_context(flag: str, cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if cert is None:
        if key:
            raise SluiceError(f"{flag}-key needs {flag}-cert")
        return None

    def no_passphrase() -> NoReturn:
        raise SluiceError(f"{flag}-key: the key must not need a passphrase")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    try:
        context.load_cert_chain(cert, key, no_passphrase)
    except OSError as error:
        why = "not a PEM certificate and its key" if isinstance(error, ssl.SSLError) else None
        raise SluiceError(
            f"{flag}-cert, {flag}-key: cannot use {cert} and {key or cert}: {why or error.strerror}"
        ) from None
    return context
