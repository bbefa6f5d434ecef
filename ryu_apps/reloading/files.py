"""Reads and checks all that a controller takes from files, before any of it is used."""

import ssl
from typing import NamedTuple

from netmodel.errors import InputError, SluiceError, unknown
from netmodel.fields import is_host_address
from netmodel.network import Network
from ryu_apps.access import Access
from ryu_apps.config import Config
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.servers.agents import declared_agents


class Files(NamedTuple):
    """What the files said when they were last read."""

    network: Network
    access: Access
    rest_tls: ssl.SSLContext | None
    openflow_tls: ssl.SSLContext | None


def checked(config: Config, network: Network, access: Access) -> Files:
    """Raises `SluiceError` unless the files go together."""
    access.check(config.listen, config.openflow)
    declared_agents(network)
    names = [host.name for host in network.hosts]
    for i, tenant in enumerate(access.tenant_tokens.values()):
        for j, host in enumerate(tenant.hosts or ()):
            if host not in names and not is_host_address(host):
                where = f"{access.tenants}: tenants[{i}].hosts[{j}]"
                raise SluiceError(f"{where}: {unknown('host', host, names)}")
    return Files(network, access, access.rest_tls(), access.openflow_tls())


def read_again(config: Config, last: Files) -> Files:
    """The files as they are now. It blocks, so it is not called on the hub."""
    network = config.read_network() if config.read_network else last.network
    return checked(config, network, last.access.read_again())


def check_can_follow(known: KnownNetwork, new: Network, busy_servers: set[str]) -> None:
    """Raise `InputError` for a change of the network that takes a restart."""
    old = known.declared
    if old.switches and not new.switches:
        raise InputError.at("switches", "the file has none now; if that is meant, restart")
    if new.duplex != old.duplex:
        raise InputError.at("duplex", "changing it takes a restart")
    names = {dpid: name for name, dpid in new.dpids.items()}
    for name, switch in known.switches.items():
        renamed = names.get(switch.dpid, name) != name
        renumbered = new.dpids.get(name, switch.dpid) != switch.dpid
        if renamed or renumbered:
            why = f"{name} is known by the dpid {switch.dpid}, and changing either takes a restart"
            raise InputError.at("switches", why)
    places = {server.name: server.place for server in old.servers}
    for i, server in enumerate(new.servers):
        if server.name in busy_servers and places.get(server.name, server.place) != server.place:
            why = f"{server.name} runs instances; drain it before you change where it is"
            raise InputError.at(("servers", i), why)
