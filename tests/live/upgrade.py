"""Every kind of request under each released controller, and a recording of what it leaves behind.

`python -m benchmarks.upgrade COMMIT` makes a recording again.
"""

import json
import re
import shutil
from pathlib import Path
from typing import NamedTuple

from netmodel.agents import Order
from ryu_apps.store.sqlite import FILE
from sluice.client import Client
from tests.live.harness import Testbed
from tests.live.streams import Stream
from tests.waiting import wait_for

_LINKS = ((1, 2), (2, 4), (1, 3), (3, 4), (2, 3))
_CALLERS = "operator", "red", "blue"
#: The first of January 2090, which is further ahead than a tenant may now book.
_LATER = 3_786_912_000


def _network(*home_switches):
    return {
        "switches": [{"name": f"s{n}"} for n in (1, 2, 3, 4)],
        "links": [{"a": f"s{a}", "b": f"s{b}", "mbps": 100} for a, b in _LINKS],
        "hosts": [{"name": f"h{h}", "switch": f"s{s}"} for h, s in enumerate(home_switches, 1)],
        "servers": [{"name": f"m{n}", "switch": f"s{n}"} for n in (2, 3)],
    }


def _request(name, targets, **terms):
    return {"id": name, "source": "h1", "destinations": targets, "mbps": 5, **terms}


_HOMES = 1, 4, 2, 3, 4, 4, 4, 3, 4
THROUGH_NAT = _request("nat", ["h6"], chain=["firewall", "nat"], reverse_mbps=5)
_EVERY_KIND = [
    _request("two-way", ["h2"], reverse_mbps=5),
    _request("multicast", ["h3", "h4"]),
    _request("protected", ["h5"], protect=True),
    THROUGH_NAT,
    _request("shared", ["h7"], chain=["ids"], sharing="shared"),
    _request("sharer", ["h8"], chain=["ids"], sharing="shared"),
    _request("replicated", ["h9"], chain=["firewall"], replicas=2),
]


class Release(NamedTuple):
    """What a release is asked for, by whom. It has tenants if any of them asks."""

    commit: str
    network: dict
    requests: list[tuple[str, dict]]
    flags: tuple[str, ...] = ()

    @property
    def recording(self):
        return Path(__file__).with_name("released") / self.commit

    def testbed(self, folder):
        """A `Testbed` that is not started yet, with a client for each caller in `clients`."""
        if all(caller == "operator" for caller, _ in self.requests):
            bed = Testbed(self.network, folder, *self.flags)
            bed.clients = {"operator": bed.client}
            return bed
        for caller in _CALLERS:
            (folder / caller).write_text(caller * 8)
        tenants = [{"name": name, "token_file": name, "max_mbps": 20} for name in _CALLERS[1:]]
        (folder / "tenants.json").write_text(json.dumps({"tenants": tenants}))
        access = f"--tenants={folder}/tenants.json", f"--token-file={folder}/operator"
        bed = Testbed(self.network, folder, *self.flags, *access)
        bed.clients = {name: Client(bed.controller.url, token=name * 8) for name in _CALLERS}
        bed.client = bed.clients["operator"]
        return bed


RELEASES = [
    Release("3182d7d", _network(*_HOMES), [("operator", request) for request in _EVERY_KIND]),
    Release(
        "a38b975",
        _network(*_HOMES, 4, 4, 4),
        [
            *(("operator", request) for request in _EVERY_KIND),
            ("operator", _request("started", ["h10"], start_at=0, priority=3)),
            ("operator", _request("chain later", ["h3"], start_at=_LATER, chain=["nat"])),
            ("red", _request("mine", ["h11"], duration_s=1e9)),
            ("blue", _request("mine", ["h12"])),
            ("blue", _request("same entries", ["h12"], match={"protocol": "tcp"}, source="h3")),
            ("blue", _request("later", ["h4"], start_at=_LATER, duration_s=60)),
        ],
        ("--entries=shared",),
    ),
]


def streams(decisions):
    """One on each active request of h1, and one on the way back of the two-way request."""
    active = (d for d in decisions if d["state"] == "active" and d["request"]["source"] == "h1")
    ahead = [Stream("h1", d["request"]["destinations"], d.get("group")) for d in active]
    return [*ahead, Stream("h2", ["h1"])]


def processes(bed):
    """What the agents run, by server."""
    return {server: agent.status()["instances"] for server, agent in bed.agents.items()}


def take_over(bed):
    """Start today's controller, and wait until it has read every switch and server."""
    bed.controller.start()
    bed.wait_discovered()
    wait_for(lambda: bed.client.health()["ready"], 30, "the controller to settle")


def changed(bed, decisions):
    """The decisions that no longer stand. A field that has been added since is no change."""
    return [d for d in decisions if not d.items() <= bed.client.request(d["id"]).items()]


def _tables(bed, switch):
    return {
        "meter": re.findall(r"meter=.*\n.*", bed.ofctl(switch, "dump-meters")),
        "group": re.findall(r"group_id=.*", bed.ofctl(switch, "dump-groups")),
        "flow": sorted(re.findall(r"cookie=.*", bed.ofctl(switch, "dump-flows", "--no-stats"))),
    }


def _macs(bed, switch):
    return dict(re.findall(r"\d+\((\S+)\): addr:(\S+)", bed.ofctl(switch, "dump-ports-desc")))


def _ip(bed, node, *words):
    done = bed.run(node, "ip", *words)
    assert done.returncode == 0, done.stderr
    return done.stdout


def _neighbours(bed, host):
    entries = json.loads(_ip(bed, host, "-json", "neighbour", "show"))
    return dict(sorted((entry["dst"], entry["lladdr"]) for entry in entries if "lladdr" in entry))


def record(bed, release, decisions):
    """Write down what a controller that has stopped left in its store and in the lab."""
    release.recording.mkdir(exist_ok=True)
    assert not (bed.state / f"{FILE}-wal").exists(), "the store is not all in one file"
    shutil.copy(bed.state / FILE, release.recording)
    lab = {
        "decisions": decisions,
        "macs": {switch: _macs(bed, switch) for switch in bed.switches},
        "tables": {switch: _tables(bed, switch) for switch in bed.switches},
        "instances": {
            server: {instance["number"]: instance["function"] for instance in instances}
            for server, instances in processes(bed).items()
        },
        "neighbours": {host.name: _neighbours(bed, host.name) for host in bed.network.hosts},
    }
    (release.recording / "lab.json").write_text(json.dumps(lab, indent=1) + "\n")


def replay(bed, release):
    """Make a fresh lab, with no controller yet, into the recorded one. Returns the decisions."""
    lab = json.loads((release.recording / "lab.json").read_text())
    shutil.copy(release.recording / FILE, bed.state)
    # Each lab draws its ports' addresses anew. With the old ones, the store needs no editing.
    for switch, macs in lab["macs"].items():
        for interface, mac in macs.items():
            _ip(bed, switch, "link", "set", interface, "address", mac)
    wait_for(lambda: {s: _macs(bed, s) for s in bed.switches} == lab["macs"], 30, "the addresses")
    for switch, recorded in lab["tables"].items():
        for kind in ("meter", "group"):
            for rule in recorded[kind]:
                bed.ofctl(switch, f"add-{kind}", rule)
        (flows := bed.state / "flows").write_text("\n".join(recorded["flow"]))
        bed.ofctl(switch, "add-flows", flows)
    for server, instances in lab["instances"].items():
        for number, function in instances.items():
            bed.agents[server].start(int(number), Order(function=function))
    # These are the old controller's answers to ARP. They age as any others do.
    for host in bed.network.hosts:
        device = bed.lab.interface(host.name, host.switch)
        for address, mac in lab["neighbours"][host.name].items():
            entry = address, "lladdr", mac, "dev", device, "nud", "stale"
            _ip(bed, host.name, "neighbour", "replace", *entry)
    return lab["decisions"]
