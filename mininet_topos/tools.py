"""The system programs that the lab depends on."""

import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence

from netmodel.errors import SluiceError

_PACKAGES = {
    "Open vSwitch": ("ovs-vswitchd", "ovsdb-server", "ovsdb-tool", "ovs-vsctl", "ovs-ofctl"),
    "Mininet": ("mnexec",),
    "iproute2": ("ip", "tc"),
    "net-tools": ("ifconfig",),
    "ethtool": ("ethtool",),
    "mount": ("mount",),
}
_AGENT_PACKAGES = {
    "iproute2": ("ip",),
    "nftables": ("nft",),
    "util-linux": ("nsenter", "setpriv", "unshare"),
}
_EGRESS_CHAIN = "table netdev t { chain c { type filter hook egress device lo priority 0; }; }"
_PROXY_RULES = {
    "nft_socket": "socket transparent 1",
    "nft_tproxy": "meta l4proto tcp tproxy to 127.0.0.1:1",
}


def require_lab(with_servers: bool = False) -> None:
    """Raise `SluiceError`, naming all that is missing, unless a lab can run here."""
    _require("the lab", (_AGENT_PACKAGES if with_servers else {}) | _PACKAGES)


def require_agent() -> None:
    """Raise `SluiceError`, naming all that is missing, unless an agent can run here."""
    _require("the agent", _AGENT_PACKAGES)
    require_chains()


def require_chains() -> None:
    """Raise `SluiceError` unless nftables has the egress hook, which instances use to set MACs.

    It is tried, since a distribution may add it to an older kernel or leave it out of a newer one.
    """
    try:
        run(["unshare", "--net", "nft", _EGRESS_CHAIN])
    except SluiceError as error:
        raise SluiceError(
            "chains need the egress hook of nftables, which came with Linux 5.16 and nftables"
            f" 1.0.1; on this Linux {os.uname().release}, trying it gave:"
            f" {str(error).splitlines()[0].partition(': ')[2]}"
        ) from None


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
    is_root = os.geteuid() == 0
    # Only root has the sbin folders on its PATH; do not report what sudo would find.
    path = None if is_root else os.environ.get("PATH", "") + ":/usr/local/sbin:/usr/sbin:/sbin"
    missing = [
        f"{package} ({absent[0]})"
        for package, programs in packages.items()
        if (absent := [program for program in programs if not shutil.which(program, path=path)])
    ]
    needs = [] if is_root else ["root: run this command with sudo"]
    if missing:
        needs.append(f"{', '.join(missing)}: run `make setup` to install what is missing")
    if needs:
        raise SluiceError(f"{who} needs " + "; it also needs ".join(needs))


def run(argv: Sequence[str], stdin: str = "") -> None:
    """Run a program to its end, and raise `SluiceError` with its output if it fails."""
    result = subprocess.run(argv, input=stdin, capture_output=True, text=True, errors="replace")
    if result.returncode != 0:
        raise SluiceError(f"{argv[0]} failed: {(result.stderr or result.stdout).strip()}")


def warn(message: str) -> None:
    """Say how the lab differs from what was asked for."""
    print(message, file=sys.stderr)


def succeeds(argv: Sequence[str]) -> bool:
    """Whether a program exists and runs without error."""
    try:
        run(argv)
    except (SluiceError, FileNotFoundError):
        return False
    return True


def inside(pid: int, argv: Sequence[str]) -> list[str]:
    """A command line that runs `argv` in the namespaces of process `pid`."""
    return ["mnexec", "-a", str(pid), *argv]
