"""How each kind of function is made from nftables rules and a program.

Only numbers and parsed addresses go into rules. Counters are numbered, so that their names, which
contain the operator's text, cannot inject anything into the rules.
"""

import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Literal

from netmodel.errors import SluiceError, unknown
from netmodel.functions import KINDS, Custom, Firewall, Function, Ids, LoadBalancer, Nat, Proxy

#: Where the proxy takes the connections that are opened from each side.
_WEST_PORT, _EAST_PORT = 1, 2
#: The mark of an ICMP error about one of the proxy's own connections. It is no token.
_OWN_ERROR = 1
_HAS_PORTS = "meta l4proto { tcp, udp, sctp }"

#: Drop packets that conntrack cannot match, which would otherwise cross untranslated.
#: Clearing the mark shows that an imported connection is in use, so `Connections.merge` keeps it.
_ONLY_TRANSLATED = """
    chain guard { type filter hook forward priority filter;
        ct state invalid drop
        iif east ct state new drop
        ct mark set 0
    }
"""


@dataclass(frozen=True)
class Recipe:
    """What to put in an instance's namespace.

    With the style `rules`, the kernel does the work and counter i is the nftables counter `ci`.
    A `daemon` gets a file of 64-bit counters as its standard input, and prints a line when ready.
    A `command` is the operator's own program, with no counters.
    """

    style: Literal["rules", "daemon", "command"] = "rules"
    argv: tuple[str, ...] = ("sleep", "infinity")
    rules: str = ""
    routes: str = ""
    counters: tuple[str, ...] = ()
    #: Whether it does NAT, and so has conntrack state for a successor to take over.
    translates: bool = False


def recipe_for(function: Function, addresses: Mapping[str, str]) -> Recipe:
    """The recipe for a function, given each host's address. A balancer needs its `turns` too."""
    match function.behaviour:
        case Firewall() as firewall:
            return _firewall(firewall)
        case Nat() as nat:
            return _nat(nat)
        case Ids() as ids:
            return _ids(ids)
        case Proxy() as proxy:
            return _proxy(proxy)
        case LoadBalancer() as balancer:
            return _balancer(balancer, addresses)
        case Custom() as custom:
            return Recipe("command", tuple(custom.command))
    raise SluiceError(
        f"it has nothing to run; give it a command, or a kind ({', '.join(KINDS)}),"
        " in the network file"
    )


def _in_kernel(chains: str, *counters: str) -> Recipe:
    declared = "".join(f"counter c{i} {{ }}\n" for i in range(len(counters)))
    return Recipe(rules=f"table ip function {{\n{declared}{chains}\n}}\n", counters=counters)


def _translator(chains: str, *counters: str) -> Recipe:
    return replace(_in_kernel(chains + _ONLY_TRANSLATED, *counters), translates=True)


def _daemon(name: str, *arguments: str) -> tuple[str, ...]:
    return (sys.executable, "-IS", str(Path(__file__).with_name(f"{name}.py")), *arguments)


def _ports(ports: Iterable[int]) -> str:
    return f"{{ {', '.join(map(str, sorted(set(ports))))} }}"


def _firewall(config: Firewall) -> Recipe:
    denied = [f"ip saddr {IPv4Network(source)}" for source in config.deny_sources]
    if config.deny_ports:
        denied.append(f"{_HAS_PORTS} th dport {_ports(config.deny_ports)}")
    if config.allow_ports is not None:
        others = f" th dport != {_ports(config.allow_ports)}" if config.allow_ports else ""
        denied += [_HAS_PORTS + others, "meta l4proto != { tcp, udp, sctp, icmp }"]
    drops = "\n".join(f"iif west {match} counter name c1 drop" for match in denied)
    chain = f"""
    chain screen {{ type filter hook forward priority filter;
        {drops}
        counter name c0
    }}"""
    return _in_kernel(chain, "passed", "dropped")


def _nat(config: Nat) -> Recipe:
    pool = IPv4Network(config.address)
    target = f"to {pool.network_address}" if pool.num_addresses == 1 else f"ip prefix to {pool}"
    chain = f"""
    chain translate {{ type nat hook postrouting priority srcnat;
        oif east counter name c0 snat {target}
    }}"""
    return _translator(chain, "connections")


def _ids(config: Ids) -> Recipe:
    signatures = list(dict.fromkeys(config.signatures))
    return Recipe(
        "daemon",
        _daemon("ids", *(signature.encode().hex() for signature in signatures)),
        counters=("packets", "alerts", *(f"signature:{text}" for text in signatures)),
    )


def _proxy(config: Proxy) -> Recipe:
    rules = f"""
    table ip function {{
        chain intercept {{ type filter hook prerouting priority mangle;
            meta l4proto tcp socket transparent 1 accept
            meta l4proto icmp socket transparent 1 meta mark set {_OWN_ERROR} accept
            iif west meta l4proto tcp tproxy to 127.0.0.1:{_WEST_PORT} accept
            iif east meta l4proto tcp tproxy to 127.0.0.1:{_EAST_PORT} accept
            meta l4proto tcp drop
        }}
    }}
    """
    routes = (
        "route add local default dev lo table 3\n"
        "rule add priority 100 iif west ipproto tcp table 3\n"
        "rule add priority 100 iif east ipproto tcp table 3\n"
        f"rule add priority 100 fwmark {_OWN_ERROR} table 3\n"
    )
    argv = _daemon("proxy", str(_WEST_PORT), str(_EAST_PORT), str(config.connect_timeout_s))
    return Recipe("daemon", argv, rules, routes, ("connections", "bytes", "failures"))


def _balancer(config: LoadBalancer, addresses: Mapping[str, str]) -> Recipe:
    if not config.backends:
        raise SluiceError("it has no backends; list them under config.backends in the network file")
    names = list(dict.fromkeys(config.backends))  # one that is listed twice gets two turns
    targets = dict(zip(config.backends, config.targets, strict=True))
    chains = ""
    for i, name in enumerate(names, start=1):
        host, port = targets[name]
        address = _resolve(host, addresses) if host else ""
        rules = [f"counter name c{i}"]
        if port:
            rules.append(f"{_HAS_PORTS} dnat to {address}:{port}")
        if address:
            rules.append(f"dnat to {address}")
        chains += f"chain backend{i} {{ {'; '.join(rules)}; }}\n"
    chains += """
    chain turns { }
    chain spread { type nat hook prerouting priority dstnat;
        iif west goto turns
    }"""
    counters = (f"backend:{name}" for name in names)
    return _translator(chains, "connections", *counters)


def turns(config: LoadBalancer, served: Collection[str]) -> str:
    """Rules that have a balancer give new connections to some backends, in place of any others."""
    names = list(dict.fromkeys(config.backends))
    chains = [f"backend{names.index(name) + 1}" for name in config.backends if name in served]
    jumps = ", ".join(f"{turn} : goto {chain}" for turn, chain in enumerate(chains))
    rule = f"counter name c0 numgen inc mod {len(chains)} vmap {{ {jumps} }}" if chains else "drop"
    return f"flush chain ip function turns\nadd rule ip function turns {rule}\n"


def _resolve(host: str, addresses: Mapping[str, str]) -> str:
    try:
        return str(IPv4Address(addresses.get(host, host)))
    except ValueError:
        raise SluiceError(f"config.backends: {unknown('host', host, list(addresses))}") from None
