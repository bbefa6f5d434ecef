"""The command that runs a real server's agent."""

import os
import socket
import ssl
from pathlib import Path
from typing import Annotated

import typer

from mininet_topos.prerequisites import require_agent
from mininet_topos.vnf.agent import Agent
from mininet_topos.vnf.service import Service
from netmodel.errors import SluiceError, unknown
from ryu_apps.config import parse_address
from sluice.cli.options import NetworkArgument
from sluice.networks import load_network, reader_of

_TOKEN_VARIABLE = "SLUICE_AGENT_TOKEN"


def agent(
    network: NetworkArgument,
    server: Annotated[
        str, typer.Argument(metavar="SERVER", help="This server's name in the network file.")
    ],
    interface: Annotated[
        str, typer.Argument(metavar="INTERFACE", help="The interface that leads to its switch.")
    ],
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to listen for the controller.")
    ] = "127.0.0.1:8470",
    token_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A file with the token that callers must present.",
            show_default=f"the token in {_TOKEN_VARIABLE}",
        ),
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this PEM certificate.")
    ] = None,
    tls_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its key, if that is in another file.")
    ] = None,
) -> None:
    """Run network functions on this server, as the controller asks."""
    address = parse_address(listen, "--listen")
    loaded = load_network(network)
    servers = {each.name: each for each in loaded.servers}
    if server not in servers:
        raise SluiceError(unknown("server", server, list(servers)))
    token, tls = _take_token(token_file), _tls(tls_cert, tls_key)
    require_agent()
    interfaces = [name for _, name in socket.if_nameindex()]
    if interface not in interfaces:
        raise SluiceError(unknown("interface", interface, interfaces))
    try:
        service = Service(address, token, tls)
    except OSError as error:
        raise SluiceError(f"--listen: cannot listen on {listen}: {error.strerror}") from None
    running = Agent(loaded, servers[server], interface, servers[server].port, reader_of(network))
    if running.shares.folder is None:
        typer.echo("cgroups offer no CPU controller here, so instances get no shares.", err=True)
    where = f"{'https' if tls else 'http'}://{address[0]}:{service.server_address[1]}"
    typer.echo(f"The agent of {server} is listening on {where}")
    service.run(running)


def _take_token(file: Path | None) -> str:
    inherited = os.environ.pop(_TOKEN_VARIABLE, "")  # or every instance would inherit it too
    token = (file.read_text(errors="replace") if file else inherited).strip()
    if not token:
        raise SluiceError(
            f"an agent needs a token: put one in {_TOKEN_VARIABLE}, or in a --token-file"
        )
    if not (token.isascii() and token.isprintable()):
        raise SluiceError("the token must be one line of ASCII")
    return token


def _tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key:
            raise SluiceError("--tls-key: give --tls-cert too")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise SluiceError(
            f"--tls-cert: cannot load a certificate and its key: {error.strerror}"
        ) from None
    return context
