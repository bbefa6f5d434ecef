"""The limit on open files of a lab or an agent, which all that it starts inherits.

An inherited limit can be too high as well as too low. `mnexec -c` closes every descriptor up to
the soft limit, one by one, and a container may allow a billion.
"""

import resource

from mininet_topos.tools import warn

#: For Open vSwitch's threads, and for the commands that users run in hosts.
_SPARE_FILES = 4096
#: A node, a cable or a connection takes up to about half as many, in any one process.
_FILES_PER_PART = 8
#: A proxy takes two for each connection.
_AGENT_FILES = 65_536


def limit_for_lab(nodes: int, cables: int, connections: int) -> None:
    """Set the limit by a lab's size. `connections` are those from switches to controllers."""
    needed = _FILES_PER_PART * (nodes + cables + connections)
    granted = _set_soft_limit(needed + _SPARE_FILES)
    if granted < needed:
        warn(
            f"This lab may need {needed:,} open files, and the hard limit is {granted:,};"
            " raise it with `ulimit -n`, or for a container with --ulimit nofile."
        )


def limit_for_agent() -> None:
    """Set the limit for an agent and its instances."""
    _set_soft_limit(_AGENT_FILES)


def _set_soft_limit(wanted: int) -> int:
    """Returns the new limit, which is lower than `wanted` if the hard limit is."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    return soft
