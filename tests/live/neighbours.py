"""A steady stream on one wire, beside neighbours that flood, burst or send small frames."""

from contextlib import ExitStack

from mininet_topos.probe import Receiver, Sender

#: h5 is across the wire from the others.
SINK, ADDRESS = "h5", "10.0.0.5"
#: 70 frames at once, twice a second.
BURSTS = {"mbps": 2 * 70 * 1514 * 8 / 1e6, "size": 1472, "together": 70}
#: The datagram that makes a frame of 60 bytes.
SMALLEST = 18


def wire(mbps, headroom=0, **link):
    return {
        "switches": [{"name": "s1"}, {"name": "s2"}],
        "links": [{"a": "s1", "b": "s2", "mbps": mbps, **link}],
        "hosts": [{"name": f"h{n}", "switch": "s2" if n == 5 else "s1"} for n in range(1, 6)],
        "headroom": headroom,
    }


def book(bed, *terms):
    """A request from h1 for the first terms, from h2 for the next, and so on, to fill the wire."""
    for number, each in enumerate(terms, 1):
        bed.admit({"source": f"h{number}", "destinations": [SINK], **each})
    more = bed.client.submit({"source": "h4", "destinations": [SINK], "mbps": 0.002})
    assert more["reason"]["code"] == "bandwidth", more


def stream(bed, mbps, seconds, **neighbours):
    """The share of h1's stream that is lost, and what arrives, while other hosts send too."""
    with ExitStack() as stack:
        receiver = stack.enter_context(Receiver(bed.lab, SINK, 5001))
        for host, terms in neighbours.items():
            stack.enter_context(Sender(bed.lab, host, ADDRESS, 5002, seconds=seconds + 30, **terms))
        sent = Sender(bed.lab, "h1", ADDRESS, 5001, mbps, seconds).finish()
        received = receiver.finish()
    return 1 - received.distinct / sent, received
