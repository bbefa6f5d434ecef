"""The entries that every switch has."""

from flowrules import numbering
from flowrules.rules import (
    ARP,
    CONTROLLER,
    ICMP,
    IGMP,
    IPV4,
    LLDP,
    SYSTEM_PRIORITY,
    TO_BEST_EFFORT,
    Flow,
    Match,
    Rule,
)

#: Destination unreachable, time exceeded and parameter problem.
ICMP_ERRORS = 3, 11, 12
#: Below every ingress, so that a request which claims an error carries it.
_ERROR_PRIORITY = 1


def system_rules(switch: str, best_effort: bool = False) -> list[Rule]:
    """The controller gets LLDP, ARP, IGMP and ICMP errors. The last entry takes the rest."""
    cookie = numbering.cookie(numbering.SYSTEM)
    to_controller = (("output", CONTROLLER),)
    rest = (TO_BEST_EFFORT,) if best_effort else ()

    def heard(priority: int, match: Match) -> Flow:
        return Flow(switch, priority, match, to_controller + rest, cookie)

    ipv4 = "eth_type", IPV4
    return [
        Flow(switch, SYSTEM_PRIORITY, (("eth_type", LLDP),), to_controller, cookie),
        heard(SYSTEM_PRIORITY, (("eth_type", ARP),)),
        heard(SYSTEM_PRIORITY, (ipv4, ("ip_proto", IGMP))),
        *(
            heard(_ERROR_PRIORITY, (ipv4, ("ip_proto", ICMP), ("icmpv4_type", kind)))
            for kind in ICMP_ERRORS
        ),
        Flow(switch, 0, (), rest, cookie),
    ]


def is_optional(rule: Rule) -> bool:
    """Whether it is a system entry for IGMP or ICMP errors. A switch can work without those."""
    if not isinstance(rule, Flow) or numbering.owner(rule) != numbering.SYSTEM:
        return False
    return ("eth_type", IPV4) in rule.match


def hears_errors(rule: Rule) -> bool:
    """Whether it is a system entry for ICMP errors."""
    return isinstance(rule, Flow) and is_optional(rule) and rule.priority == _ERROR_PRIORITY
