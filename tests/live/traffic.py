"""Short bursts of traffic between the hosts of a `Testbed`, and requests for them."""

from mininet_topos.probe import Receiver, Sender

PORT = 5001


def admit(bed, source, *destinations, mbps=5, **terms):
    return bed.admit({"source": source, "destinations": destinations, "mbps": mbps, **terms})


def udp(bed, source="h1", destination="h3", port=PORT, seconds=0.2, **options):
    """How many datagrams were sent, and what arrived."""
    with Receiver(bed.lab, destination, port) as receiver:
        address = bed.network.addresses[destination]
        sent = Sender(bed.lab, source, address, port, seconds=seconds, **options).finish()
        return sent, receiver.finish()


def share_delivered(bed, source, destination, port=PORT):
    sent, received = udp(bed, source, destination, port)
    return received.count / sent


def pings(bed, source, destination):
    """Whether any of a second's pings is answered. The first may meet a stale datapath cache."""
    address = bed.network.addresses[destination]
    return bed.run(source, "ping", "-c1", "-w1", "-i0.1", address).returncode == 0
