"""From the nodes and links of a Mininet Topo to the network that Mininet would build of them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from netmodel.errors import InputError, quote
from netmodel.fields import is_host_address
from netmodel.files.text import about, notice
from netmodel.network import Host, Link, Network, Switch

Options = dict[str, Any]

#: TCLink shapes no link that is faster.
MOST_SHAPED_MBPS = 1000

_TIME = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?:([mun]?)(s|secs?))?( +\d.*)?", re.I)
_MS_PER_UNIT = {"": 1000, "m": 1, "u": 1e-3, "n": 1e-6}
#: Options that are read, or that change nothing that a network describes.
_UNDERSTOOD = {
    "switch": {"cls", "isSwitch", "dpid", "protocols", "datapath", "failMode", "listenPort"},
    "host": {"cls", "isSwitch", "ip", "mac", "vlan", "defaultRoute", "inNamespace", "privateDirs"},
    "link": {"cls", "node", "port", "intfName", "addr", "ip", "bw", "delay", "use_htb"},
}
_PLAIN_CLASSES = {
    *("Node", "Host", "CPULimitedHost", "OVSSwitch", "OVSKernelSwitch", "UserSwitch", "IVSSwitch"),
    *("Link", "TCLink", "TCULink", "OVSLink", "Intf", "TCIntf"),
}


class _Interface(NamedTuple):
    """One end of a link."""

    node: str
    port: int
    options: Options


class _Cable(NamedTuple):
    """A link, with a host's end first if it has one."""

    near: _Interface
    far: _Interface
    mbps: float | None
    delay_ms: float | None


def to_network(
    switches: dict[str, Options], hosts: dict[str, Options], links: list[Options]
) -> Network:
    """The network of a Topo, given the options that Mininet makes each of its parts with."""
    if not switches:
        raise ValueError("the topology has no switches")
    notes: Counter[str] = Counter()
    for kind, nodes in (("switch", switches), ("host", hosts)):
        for options in nodes.values():
            notes.update(_ignored(kind, options))
    bundles: defaultdict[frozenset[str], list[_Cable]] = defaultdict(list)
    plugged: dict[str, list[_Cable]] = {name: [] for name in hosts}
    cables = [_cable(options, hosts, notes) for options in links]
    _refuse_shared(
        ((f"port {a.port} of {a.node}", f"the link to {b.node}") for a, b in _both_ways(cables)),
        "give each link its own port1 and port2",
    )
    for cable in cables:
        near, far = cable.near, cable.far
        if near.node in hosts:
            plugged[near.node].append(cable)
            if far.node in hosts:
                plugged[far.node].append(cable._replace(near=far, far=near))
                notes["links between two hosts, which are left out"] += 1
        elif near.node == far.node:
            notes["links from a switch to itself, which are left out"] += 1
        else:
            bundles[frozenset((near.node, far.node))].append(cable)
    attached, gateways = _hosts(hosts, plugged, switches, notes)
    network = {
        "switches": _switches(switches),
        "links": [_link(bundle, notes) for bundle in bundles.values()],
        "hosts": attached,
        "gateways": gateways,
    }
    for subject, number in notes.items():
        notice(f"{subject}: {number}")
    return Network.parse(network)


def _refuse_shared(claims: Iterable[tuple[str, str]], cure: str) -> None:
    owners: dict[str, str] = {}
    for thing, owner in claims:
        if thing in owners:
            raise ValueError(f"{owners[thing]} and {owner} both get {thing}; {cure}")
        owners[thing] = owner


def _both_ways(cables: list[_Cable]) -> list[tuple[_Interface, _Interface]]:
    return [ends for c in cables for ends in ((c.near, c.far), (c.far, c.near))]


def _ignored(kind: str, options: Options) -> list[str]:
    unread = [name for name, value in options.items() if value and name not in _UNDERSTOOD[kind]]
    if options["cls"] not in _PLAIN_CLASSES:
        unread.append(f"cls={options['cls']}")
    return [f"{kind}{'es' if kind == 'switch' else 's'} whose `{n}` is ignored" for n in unread]


def _switches(given: dict[str, Options]) -> list[Switch]:
    switches = []
    for name, options in given.items():
        with about(f"switch {name}"):
            switches.append(Switch.parse({"name": name, "dpid": _dpid(name, options) or None}))
    _refuse_shared(
        ((f"dpid {s.dpid:x}", s.name) for s in switches if s.dpid),
        "Mininet takes the first number in a name, so give each its own,"
        " as in addSwitch(name, dpid='a1')",
    )
    if zeros := [switch.name for switch in switches if not switch.dpid]:
        notice(
            "switches with dpid 0, which Open vSwitch replaces with one that the controller"
            f" cannot know; give them a `dpid`: {len(zeros)} ({', '.join(zeros[:5])})"
        )
    return switches


def _dpid(name: str, options: Options) -> int:
    if given := options.get("dpid"):
        digits = given.replace(":", "") if isinstance(given, str) else ""
        if not re.fullmatch(r"(0x)?[0-9a-f]{1,16}", digits, re.I):
            raise InputError.at("dpid", f"must be hex text such as 'a1', not {quote(given)}")
        return int(digits, 16)
    if number := re.search(r"\d+", name):
        return int(number[0])
    raise ValueError("Mininet needs a number in its name, or addSwitch(name, dpid='a1')")


def _cable(options: Options, hosts: dict[str, Options], notes: Counter[str]) -> _Cable:
    with about(f"link {options.get('node1')} - {options.get('node2')}"):
        ends = sorted((_end(options, side) for side in "12"), key=lambda e: e.node not in hosts)
        speeds = [_mbps(end.options.get("bw")) for end in ends]
        delays = [_delay_ms(end.options.get("delay")) for end in ends]
    mbps = min(filter(None, speeds), default=None)
    delay_ms = max((delay for delay in delays if delay is not None), default=None)
    notes.update(list(dict.fromkeys(n for end in ends for n in _ignored("link", end.options))))
    if speeds[0] != speeds[1] or delays[0] != delays[1]:
        notes["links whose directions differ, and count as the slower"] += 1
    if mbps and mbps > MOST_SHAPED_MBPS:
        notes[f"links above {MOST_SHAPED_MBPS} Mbit/s, which Mininet does not shape"] += 1
    if delay_ms and any(str(end.options.get("delay"))[-1:].isdigit() for end in ends):
        notes["links whose delay has no unit, which tc reads as microseconds"] += 1
    if delay_ms and ends[0].node in hosts:
        notes["hosts' links whose `delay` is ignored"] += 1
    return _Cable(ends[0], ends[1], mbps, delay_ms)


def _end(link: Options, side: str) -> _Interface:
    """As in Mininet, an option for the whole link outranks one in `params1` or `params2`."""
    own = {name[:-1]: value for name, value in link.items() if name.endswith(side) and value}
    params = own.pop("params", {})
    if not isinstance(params, dict):
        raise InputError.at(f"params{side}", f"must be a dictionary, not {quote(params)}")
    if not isinstance(port := link.get(f"port{side}"), int):
        raise InputError.at(f"port{side}", f"must be a whole number, not {quote(port)}")
    shared = {name: value for name, value in link.items() if not name.endswith(("1", "2"))}
    return _Interface(str(own.get("node")), port, params | shared | own)


def _mbps(bw: Any) -> float | None:
    if bw and (not isinstance(bw, int | float) or bw < 0):
        raise InputError.at("bw", f"must be a positive number of Mbit/s, not {quote(bw)}")
    return bw or None


def _delay_ms(delay: Any) -> float | None:
    if delay is None or delay == "":
        return None
    if not (time := _TIME.fullmatch(str(delay).strip())):
        raise InputError.at("delay", f"must be a time such as '5ms', not {quote(delay)}")
    return round(float(time[1]) * _MS_PER_UNIT[time[2].lower() if time[3] else "u"], 6)


def _link(cables: list[_Cable], notes: Counter[str]) -> Link:
    first = cables[0]
    fields: Options = {"a": first.near.node, "b": first.far.node}
    if len(cables) > 1:
        default = Link.model_fields["mbps"].default
        speeds = [cable.mbps or default for cable in cables]
        fields |= {"mbps": round(sum(speeds), 3), "cables": speeds}
        if unknown := sum(not cable.mbps for cable in cables):
            notes[f"parallel links with no `bw`, which count as {default} Mbit/s"] += unknown
    elif first.mbps:
        fields["mbps"] = first.mbps
    if delays := [cable.delay_ms for cable in cables if cable.delay_ms is not None]:
        fields["delay_ms"] = max(delays)  # traffic may take any of the cables
    with about(f"link {first.near.node} - {first.far.node}"):
        return Link.parse(fields)


def _hosts(
    given: dict[str, Options],
    plugged: dict[str, list[_Cable]],
    switches: dict[str, Options],
    notes: Counter[str],
) -> tuple[list[Host], list[str]]:
    """A host for each interface with an address on a switch, and the gateways that nobody owns."""
    hosts: list[Host] = []
    names = {*given, *switches}
    owned, gateways = set(), dict[str, None]()
    for node, options in given.items():
        if not plugged[node]:
            notes["hosts with no link, which are left out"] += 1
            continue
        before = len(hosts)
        with about(f"host {node}"):
            for i, cable in enumerate(sorted(plugged[node], key=lambda c: c.near.port)):
                fields = _addresses(cable.near, {} if i else options, notes)
                owned.add(fields.get("ip"))
                if cable.far.node not in switches:
                    continue
                if "ip" not in fields:
                    notes["hosts' interfaces with no address, which are left out"] += 1
                    continue
                name = node if len(hosts) == before else _name(cable.near, names)
                names.add(name)
                fields |= {"name": name, "switch": cable.far.node, "port": cable.far.port}
                hosts.append(Host.parse(fields | ({"mbps": cable.mbps} if cable.mbps else {})))
            if via := re.search(r"\bvia\s+(\S+)", str(options.get("defaultRoute"))):
                if not is_host_address(via[1]):
                    raise InputError.at("defaultRoute", f"{quote(via[1])} is no host's address")
                gateways[via[1]] = None
    for field in ("ip", "mac"):
        claims = ((value, h.name) for h in hosts if (value := getattr(h, field)))
        _refuse_shared(claims, f"give each its own `{field}`")
    return hosts, [address for address in gateways if address not in owned]


def _addresses(interface: _Interface, node: Options, notes: Counter[str]) -> Options:
    """Mininet sets up the links, and then puts the `node`'s options on its first interface."""
    of_link, of_node = (str(o.get("ip") or "").partition("/")[0] for o in (interface.options, node))
    if of_link and of_node and of_link != of_node:
        notes["links whose `ip` Mininet replaces with that of the host"] += 1
    ip = of_node or of_link
    fields = {
        "ip": None if ip in ("0", "0.0.0.0") else ip,
        "mac": _padded(node.get("mac") or interface.options.get("addr")),
        "vlan": node.get("vlan"),
    }
    return {name: value for name, value in fields.items() if value}


def _padded(mac: Any) -> Any:
    """ifconfig also takes 0:0:0:0:0:1."""
    return ":".join(octet.zfill(2) for octet in mac.split(":")) if isinstance(mac, str) else mac


def _name(interface: _Interface, taken: set[str]) -> str:
    """Interfaces of different hosts may have one name, since each is in its own namespace."""
    name = str(interface.options.get("intfName") or f"{interface.node}-eth{interface.port}")
    return f"{interface.node}-{name}" if name in taken else name
