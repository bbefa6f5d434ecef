"""Borrowers and transfers with real packets, as tests and benchmarks run them."""

import math
import time
from contextlib import ExitStack

from mininet_topos.probe import Receiver, Sender
from tests.live.tcp import Connection

#: The links s1 - s2 and s2 - s3.
WIDE_MBPS, NARROW_MBPS = 20, 10
_PORT = 5001
#: A full frame over its TCP payload.
_FRAMED = 1514 / 1448


def line(queues=True):
    """h1 is on s1, and so on."""
    speeds = ("s1", "s2", WIDE_MBPS), ("s2", "s3", NARROW_MBPS)
    return {
        "switches": [{"name": f"s{n}"} | ({} if queues else {"queues": False}) for n in (1, 2, 3)],
        "links": [{"a": a, "b": b, "mbps": mbps} for a, b, mbps in speeds],
        "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3)],
    }


def asking(source, target, number, protocol="tcp", **terms):
    """A request for the port with a number, which has a way back if it is for TCP."""
    match = {"protocol": protocol, "dst_port": _PORT + number}
    back = {"reverse_mbps": 1} if protocol == "tcp" else {}
    return {"source": source, "destinations": [target], "match": match, **back, **terms}


def admit(bed, *ends, **terms):
    return bed.admit(asking(*ends, **terms))


def as_soon_as_offered(bed, number, megabytes):
    """A transfer with the earliest deadline that Sluice will take."""
    request = asking("h1", "h3", number, megabytes=megabytes, deadline=time.time() + 2)
    offer = bed.client.submit(request)["would_fit"]
    return bed.admit(request | {"deadline": offer["earliest_deadline"]})


def connect(bed, decision, **terms):
    request = decision["request"]
    ends = request["source"], request["destinations"][0], request["match"]["dst_port"]
    return Connection(bed, *ends, **terms)


def udp(stack, bed, decision, mbps, seconds):
    """A sender of full frames that has started, and its receiver."""
    request = decision["request"]
    target, port = request["destinations"][0], request["match"]["dst_port"]
    receiver = stack.enter_context(Receiver(bed.lab, target, port))
    terms = bed.network.addresses[target], port, mbps, seconds, 1472
    return stack.enter_context(Sender(bed.lab, request["source"], *terms)), receiver


def alone(bed):
    """The share of the narrow link that TCP's payload has in its fifth second."""
    decision = admit(bed, "h1", "h3", 0, mbps=NARROW_MBPS / 5, peak_mbps=100)
    with connect(bed, decision, seconds=5) as connection:
        began = connection.finish().began
    return connection.mbps(began + 4, began + 5) / NARROW_MBPS


def three(bed, protocol, seconds):
    """What each of three borrowers gets in the end, as a share of what is fair."""
    ends = [("h1", "h3", 1), ("h2", "h3", 3), ("h1", "h2", 2)]
    idle = (NARROW_MBPS - 1 - 3) / 2
    fair = [1 + idle, 3 + idle, WIDE_MBPS - 1 - idle]
    decisions = [
        admit(bed, source, target, number, protocol, mbps=floor, peak_mbps=100)
        for number, (source, target, floor) in enumerate(ends)
    ]
    with ExitStack() as stack:
        if protocol == "tcp":
            all_three = [stack.enter_context(connect(bed, d, seconds=seconds)) for d in decisions]
            end = min([connection.finish().began for connection in all_three]) + seconds
            rates = [_FRAMED * connection.mbps(end - seconds / 2, end) for connection in all_three]
        else:
            probes = [udp(stack, bed, decision, 25, seconds) for decision in decisions]
            rates = [sender.finish() and receiver.finish().mbps for sender, receiver in probes]
    return [rate / share for rate, share in zip(rates, fair, strict=True)]


def waking(bed, after_s, seconds, dies=False):
    """A lender wakes while two borrowers have its room. The controller may be dead by then.

    Returns the share that the lender loses, and the least share of its floor that a borrower has
    from 2 s later on.
    """
    lender = admit(bed, "h1", "h3", 0, "udp", mbps=7)
    floors = {"h1": 1, "h2": 2}
    decisions = [
        admit(bed, source, "h3", int(source[1]), mbps=floor, peak_mbps=100)
        for source, floor in floors.items()
    ]
    with ExitStack() as stack:
        lasts_s = after_s + seconds
        both = [stack.enter_context(connect(bed, d, seconds=lasts_s)) for d in decisions]
        time.sleep(after_s)
        if dies:
            bed.controller.kill()
        woke_at = time.time()
        sender, receiver = udp(stack, bed, lender, 7, seconds)
        sent = sender.finish()
        lost = 1 - receiver.finish().distinct / sent
        rates = [each.finish().mbps(woke_at + 2, woke_at + seconds) for each in both]
    return lost, min(
        _FRAMED * rate / floor for rate, floor in zip(rates, floors.values(), strict=True)
    )


def one_transfer(bed, megabytes):
    """How long it takes on an idle network, as a multiple of what the narrow link allows."""
    decision = admit(bed, "h1", "h3", 0, megabytes=megabytes, deadline=time.time() + 600)
    with connect(bed, decision, megabytes=megabytes) as connection:
        assert connection.finish().bytes == megabytes * 1e6
    return (connection.ended - connection.began) / (8 * megabytes / NARROW_MBPS)


def full_link(bed, seconds):
    """Three transfers and a busy request book all of the narrow link, and the controller restarts.

    Returns the seconds that each transfer has to spare, and the share that the request loses.
    """
    steady, sizes = admit(bed, "h2", "h3", 0, "udp", mbps=4), [seconds / 6] * 3
    decisions = [as_soon_as_offered(bed, number, size) for number, size in enumerate(sizes, 1)]
    deadlines = [decision["expires_at"] for decision in decisions]
    with ExitStack() as stack:
        pairs = zip(decisions, sizes, strict=True)
        connections = [stack.enter_context(connect(bed, d, megabytes=n)) for d, n in pairs]
        sender, receiver = udp(stack, bed, steady, 4, seconds)
        time.sleep(seconds / 4)
        bed.controller.kill()
        bed.start_controller()
        sent = sender.finish()
        lost = 1 - receiver.finish().distinct / sent
        pairs = zip((connection.finish() for connection in connections), sizes, strict=True)
        ends = [each.ended if each.bytes == int(n * 1e6) else math.inf for each, n in pairs]
    return [deadline - end for deadline, end in zip(deadlines, ends, strict=True)], lost
