"""Checks that this machine can run a lab or an agent, and says what it lacks."""

import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from mininet_topos.rootless import full_path, namespace_refusal
from mininet_topos.tools import run, succeeds
from netmodel.errors import SluiceError

_PACKAGES = {
    "Open vSwitch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"),
    "Mininet": ("mnexec",),
    "iproute2": ("ip", "tc"),
    "net-tools": ("ifconfig",),
    "ethtool": ("ethtool",),
    "mount": ("mount",),
    "util-linux": ("nsenter", "setpriv", "unshare"),
}
_AGENT_PACKAGES = {
    "iproute2": ("ip",),
    "nftables": ("nft",),
    "util-linux": ("nsenter", "setpriv", "unshare"),
}
_TUN = "/dev/net/tun"
_EGRESS_CHAIN = "table netdev t { chain c { type filter hook egress device lo priority 0; }; }"
_REWRITING_CHAIN = "table ip t { chain c { type filter hook input priority 0; ip ttl set 2; }; }"
_PROXY_RULES = {
    "nft_socket": "socket transparent 1",
    "nft_tproxy": "meta l4proto tcp tproxy to 127.0.0.1:1",
}


def require_lab(with_servers: bool = False) -> None:
    """Raise `SluiceError`, naming all that is missing, unless this user can start a lab here."""
    require_programs(with_servers)
    if os.geteuid() == 0:
        return
    if refusal := namespace_refusal():
        raise _needs_root("the lab", refusal)
    if not has_kernel_datapath():
        require_userspace_datapath()


def require_programs(with_servers: bool = False) -> None:
    """Raise `SluiceError` unless the programs of a lab are installed."""
    _require("the lab", (_AGENT_PACKAGES if with_servers else {}) | _PACKAGES)


def has_kernel_datapath() -> bool:
    """Whether Open vSwitch's kernel module is loaded, or can be loaded on demand."""
    if Path("/sys/module/openvswitch").exists():
        return True
    modprobe = shutil.which("modprobe", path=full_path())
    return modprobe is not None and succeeds([modprobe, "--dry-run", "openvswitch"])


def require_userspace_datapath() -> None:
    """Raise `SluiceError` if this user may not make the tap devices that it needs."""
    if Path(_TUN).exists() and not os.access(_TUN, os.R_OK | os.W_OK):
        raise _needs_root("the lab", f"the userspace datapath needs {_TUN}, which you may not open")


def require_agent() -> None:
    """Raise `SluiceError`, naming all that is missing, unless an agent can run here."""
    _require("the agent", _AGENT_PACKAGES)
    if os.geteuid() != 0:
        raise _needs_root("the agent", "it adds network interfaces to this machine")
    require_chains()


def require_chains() -> None:
    """Raise `SluiceError` unless nftables can set MACs in its egress hook, as instances do.

    It tries the rules, since a kernel's version does not tell what a distribution has built in.
    """
    try:
        run(["unshare", "--net", "nft", _EGRESS_CHAIN])
    except SluiceError as error:
        raise SluiceError(
            "chains need the egress hook of nftables, which came with Linux 5.16 and nftables"
            f" 1.0.1; on this Linux {os.uname().release}, trying it gave:"
            f" {str(error).splitlines()[0].partition(': ')[2]}"
        ) from None
    if not succeeds(["unshare", "--net", "nft", _REWRITING_CHAIN]):
        raise SluiceError(
            f"chains need root on this Linux {os.uname().release}, which lets no user namespace"
            " rewrite packets with nftables"
        )


def require_proxies() -> None:
    """Raise `SluiceError` unless nftables can hand packets to a transparent socket."""
    for module, rule in _PROXY_RULES.items():
        chain = f"table ip t {{ chain c {{ type filter hook prerouting priority 0; {rule}; }}; }}"
        if not succeeds(["unshare", "--net", "nft", chain]):
            raise SluiceError(
                f"a proxy needs the kernel's {module}, which this Linux {os.uname().release} lacks"
            )


def _require(who: str, packages: Mapping[str, Sequence[str]]) -> None:
    if sys.platform != "linux":
        raise SluiceError(f"{who} needs Linux, for its network namespaces")
    missing = [
        f"{package} ({absent[0]})"
        for package, programs in packages.items()
        if (absent := [each for each in programs if not shutil.which(each, path=full_path())])
    ]
    if missing:
        raise SluiceError(
            f"{who} needs {', '.join(missing)}: run `make setup` to install what is missing"
        )


def _needs_root(who: str, why: str) -> SluiceError:
    return SluiceError(f"{who} needs root, because {why}: run this command with sudo")
