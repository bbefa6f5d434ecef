"""A switch's rules as people read them, on the command line and in the dashboard alike."""

from netmodel.api import FlowText, FlowView, GroupView

_ETHERTYPES = {0x0800: "ip", 0x0806: "arp", 0x88CC: "lldp"}
_PROTOCOLS = {1: "icmp", 2: "igmp", 6: "tcp", 17: "udp"}


def flow_text(flow: FlowView) -> FlowText:
    """The columns of a flow's row."""
    table, meter = flow["table"], [f"meter:{flow['meter']}"] * bool(flow["meter"])
    return {
        "request": flow["request"] or f"({flow['owner']})",
        "priority": f"table {table}, {flow['priority']}" if table else str(flow["priority"]),
        "match": match_text(flow["match"]),
        "actions": ", ".join(meter + flow["actions"]) or "drop",
    }


def buckets_text(group: GroupView) -> str:
    """A line for each bucket."""
    return "\n".join(map(", ".join, group["buckets"]))


def match_text(match: dict[str, int | str]) -> str:
    """A match in a few words."""
    fields = dict(match)
    ethertype, protocol = fields.pop("eth_type", None), fields.pop("ip_proto", None)
    if fields.get("vlan_vid") == 0:
        fields["vlan_vid"] = "none"
    words = [f"{name}={value}" for name, value in fields.items()]
    if isinstance(protocol, int):
        words.insert(0, _PROTOCOLS.get(protocol, f"ip_proto={protocol}"))
    elif isinstance(ethertype, int):
        words.insert(0, _ETHERTYPES.get(ethertype, f"eth_type={ethertype:#06x}"))
    return " ".join(words) or "any"
