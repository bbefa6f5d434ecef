"""Tag the frames of hosts that have a VLAN, on kernels with or without an 802.1Q driver.

Such a host's cable is in two halves, and a bridge with fixed flows and no controller joins them.
"""

from collections.abc import Sequence

from mininet_topos.cabling import Cable, End
from mininet_topos.openvswitch import OpenVSwitch

#: Cannot clash with a switch's bridge, since no alias has a hyphen.
_BRIDGE = "vlan-tags"
_TAG_PRESENT = 0x1000


def joints(cables: Sequence[Cable]) -> dict[Cable, tuple[End, End]]:
    """Each tagged cable's two ports on the tagging bridge: towards its switch, then its host."""
    tagged = (cable for cable in cables if cable.vlan)
    return {
        cable: (End(_BRIDGE, 2 * n - 1, f"tagged-{n}"), End(_BRIDGE, 2 * n, f"untagged-{n}"))
        for n, cable in enumerate(tagged, start=1)
    }


def join(switches: OpenVSwitch, cables: Sequence[Cable]) -> None:
    """Make the bridge, if any cable needs it."""
    ends: list[End] = []
    flows = []
    for cable, (outer, inner) in joints(cables).items():
        ends += (outer, inner)
        flows += [
            f"in_port={outer.port},dl_vlan={cable.vlan},actions=pop_vlan,output:{inner.port}",
            f"in_port={inner.port},vlan_tci=0/{_TAG_PRESENT},actions=push_vlan:0x8100,"
            f"set_field:{_TAG_PRESENT | (cable.vlan or 0)}->vlan_vid,output:{outer.port}",
        ]
    if flows:
        switches.add_fixed_bridge(_BRIDGE, ends, flows)
