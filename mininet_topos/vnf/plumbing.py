"""What every instance has: two interfaces, and routes that carry packets from one to the other.

A switch tells requests apart by the source MAC that it gives their packets, and expects that
token back as the destination MAC. Routing discards the Ethernet header, so the token crosses the
instance in the packet's mark.
"""

import os
import subprocess
import threading
from collections.abc import Sequence
from pathlib import Path

from mininet_topos.prerequisites import require_chains, require_proxies
from mininet_topos.tools import run, succeeds
from netmodel.agents import PROBE_ADDRESS, Side, side_mac
from netmodel.errors import SluiceError

DIE_WITH_PARENT = ("setpriv", "--pdeathsig", "KILL", "--")

_SIDES: tuple[Side, Side] = ("west", "east")
#: No such neighbour exists. A static entry for it spares the instance from ARP.
_GATEWAY = "169.254.0.1"

_SYSCTLS = {
    "ipv4/ip_forward": 0,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    "ipv4/conf/all/arp_ignore": 0,
    "ipv4/conf/default/arp_ignore": 0,
    "ipv4/fwmark_reflect": 1,
    "ipv4/tcp_fwmark_accept": 1,
    "ipv4/tcp_tw_reuse": 1,  # the proxy must use whichever port its client uses again
}

_RULES = """
table netdev steering {
    map tokens { type mark : ether_addr; flags dynamic, timeout; timeout 1h; }
    chain gate { }
    chain arrive { type filter hook ingress devices = { west, east } priority -500;
        jump gate
        meta pkttype != host drop
        ether type arp accept
        meta mark set @ll,64,32 update @tokens { meta mark : ether saddr }
    }
    chain leave { type filter hook egress devices = { west, east } priority 500; policy drop;
        jump gate
        arp operation reply accept
        ether daddr set meta mark map @tokens accept
    }
}
table ip steering {
    chain last_hop { type filter hook prerouting priority raw;
        ip ttl 1 ip ttl set 2
    }
}
"""


def shield(uplink: str) -> None:
    """Drop broadcast and multicast at the uplink, unless the server has an address there.

    An instance drops them too, but they would still show in a packet capture on its interfaces.
    """
    unshield(uplink)  # a killed agent leaves its table
    listing = ["ip", "-oneline", "address", "show", "dev", uplink, "scope", "global"]
    if not subprocess.run(listing, capture_output=True).stdout:
        hook = f'type filter hook ingress device "{uplink}" priority 0'
        rule = "meta pkttype { broadcast, multicast } drop"
        succeeds(["nft", f"table {_shield(uplink)} {{ chain arrive {{ {hook}; {rule}; }}; }}"])


def unshield(uplink: str) -> None:
    """Undo `shield`."""
    succeeds(["nft", f"delete table {_shield(uplink)}"])


def _shield(uplink: str) -> str:
    return f"netdev sluice_{uplink.encode().hex()}"


def connect(number: int, uplink: str, routes: str) -> None:
    """Give this thread's new namespace its sides and routes, and a function's own `routes`."""
    for name, value in _SYSCTLS.items():
        _sysctl(name).write_text(str(value))
    _enable_if_present("ipv6/conf/default/disable_ipv6")
    for side in _SIDES:
        link = ["link", uplink, "name", side, "address", side_mac(number, side)]
        here = ["netns", str(threading.get_native_id())]
        add = ["ip", "link", "add", *link, *here, "type", "macvlan", "mode", "private"]
        run(in_network_of(os.getpid(), add))
    batch = f"link set lo up\nroute add local {PROBE_ADDRESS} dev lo\n"
    for table, (side, other) in enumerate((_SIDES, _SIDES[::-1]), start=1):
        batch += (
            f"link set {side} up\n"
            f"neighbour add {_GATEWAY} lladdr 0e:00:00:00:00:00 dev {side} nud permanent\n"
            f"route add default via {_GATEWAY} dev {side} onlink table {table}\n"
            f"rule add priority 200 iif {other} table {table}\n"
            # For the instance's own sockets, which choose a side by binding to it.
            f"route add default via {_GATEWAY} dev {side} onlink metric {table}\n"
        )
    run(["ip", "-batch", "-"], batch + routes)


def load_rules(rules: str, shut: bool) -> None:
    """Give this thread's namespace the rules that carry tokens, and a function's own `rules`.

    If `shut`, no frame comes or goes until `open_gate`. That holds even for a function which turns
    forwarding on for itself, or relays packets through sockets.
    """
    gate = "add rule netdev steering gate drop\n" if shut else ""
    try:
        run(["nft", "-f", "-"], _RULES + gate + rules)
    except SluiceError:
        require_chains()  # names the likeliest cause, where nft only points at a line
        if "tproxy" in rules:
            require_proxies()
        raise
    # An instance that takes over a connection missed its handshake, so relax TCP window checks.
    _enable_if_present("netfilter/nf_conntrack_tcp_be_liberal")


def open_gate() -> None:
    """Let frames into and out of this thread's namespace."""
    if not succeeds(["nft", "flush chain netdev steering gate"]):
        raise SluiceError("it has removed the nftables table `steering`, as `flush ruleset` does")


def set_forwarding(on: bool) -> None:
    """Turn IP forwarding on or off in this thread's namespace."""
    _sysctl("ipv4/ip_forward").write_text(str(int(on)))


def disconnect() -> None:
    """Free the MAC addresses now, since the kernel destroys a namespace asynchronously."""
    for side in _SIDES:
        succeeds(["ip", "link", "set", side, "down"])


def in_network_of(pid: int, argv: list[str]) -> list[str]:
    """A command line that runs `argv` in the network namespace of `pid`, but not in its mounts."""
    return ["nsenter", f"--net=/proc/{pid}/ns/net", *argv]


def in_instance(pid: int, argv: Sequence[str]) -> list[str]:
    """A command line that runs `argv` with the network, files and processes that an instance sees.

    nsenter runs the command as its child, so the command gets SIGTERM if nsenter ends.
    """
    spaces = ["--net", "--mount", "--wd"]
    # A built-in function shares the machine's processes, and only real root may join those.
    processes = Path(f"/proc/{pid}/ns/pid_for_children")
    if not (processes.exists() and processes.samefile("/proc/self/ns/pid")):
        spaces.append(f"--pid={processes}")
    return ["nsenter", f"--target={pid}", *spaces, "setpriv", "--pdeathsig", "TERM", "--", *argv]


def _sysctl(name: str) -> Path:
    return Path("/proc/sys/net", name)


def _enable_if_present(name: str) -> None:
    if _sysctl(name).exists():
        _sysctl(name).write_text("1")
