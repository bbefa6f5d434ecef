"""Traffic round a square of switches, and faults that should not touch it."""

from contextlib import contextmanager

from tests.live.processes import running

#  h1 - s1 - s2 - h2, m1
#        |    |
#  h4 - s4 - s3 - h3
SQUARE = {
    "switches": [{"name": f"s{n}"} for n in (1, 2, 3, 4)],
    "links": [
        {"a": f"s{n}", "b": f"s{n % 4 + 1}", "mbps": 100, "delay_ms": 1} for n in range(1, 5)
    ],
    "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in (1, 2, 3, 4)],
    "servers": [{"name": "m1", "switch": "s2"}],
    "functions": [{"name": "nat"}],
}
#: What `download` needs.
THROUGH_NAT = {
    "id": "download",
    "source": "h1",
    "destinations": ["h3"],
    "mbps": 1,
    "reverse_mbps": 10,
    "chain": ["nat"],
    "match": {"protocol": "tcp"},
}

_SERVER = """
import hashlib, os, select, socket, sys
with socket.create_server(("", 8000)) as listener:
    listener.settimeout(30)
    print(flush=True)
    connection, (peer, _) = listener.accept()
    connection.settimeout(60)
    print(peer, flush=True)
    digest = hashlib.sha256()
    while not select.select([sys.stdin], [], [], 0.02)[0]:
        connection.sendall(data := os.urandom(1000))
        digest.update(data)
    connection.close()
    print(digest.hexdigest())
"""
_CLIENT = """
import hashlib, socket, sys
with socket.create_connection((sys.argv[1], 8000), 60) as connection:
    print(hashlib.file_digest(connection.makefile("rb"), "sha256").hexdigest())
"""


@contextmanager
def download(bed):
    """Fails unless all that h3 sends during the block reaches h1, through the same NAT process."""
    (nat,) = bed.client.instances()
    with running(bed, "h3", _SERVER) as server:
        assert server.stdout.readline()
        with running(bed, "h1", _CLIENT, bed.network.addresses["h3"]) as client:
            assert server.stdout.readline() == "10.254.0.1\n"
            yield
            assert [instance["pid"] for instance in bed.client.instances()] == [nat["pid"]]
            server.stdin.close()
            assert client.stdout.readline() == server.stdout.readline() != ""
