"""Checks that a client's promises, the store, the ledger, the servers and the switches agree."""

import re
import shutil
import time
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

from netmodel.network import SYSTEM_ENTRIES
from netmodel.placement import Endpoint
from netmodel.request import Match
from ryu_apps.store.contents import read
from ryu_apps.store.sqlite import FILE, SqliteStore
from tests.live.processes import runs

_DUMP = """
for bridge; do
    for table in flows groups meters; do ovs-ofctl -OOpenFlow13 dump-$table $bridge || exit; done
    echo ====
done
"""
_SPARE_MATCH = Match(protocol="udp", src_port=65_000, dst_port=65_000)


@dataclass
class Expected:
    """What the test knows without asking the controller."""

    #: The decision of each request that was acknowledged, and not released, by id.
    promised: dict = field(default_factory=dict)
    #: Ids whose admission or release got no answer, and so may have gone either way.
    unanswered: set = field(default_factory=set)
    down: set = field(default_factory=set)
    killed: set = field(default_factory=set)


def in_force(client):
    return {v["id"]: v for state in ("active", "degraded") for v in client.requests(state)}


def check_agreement(bed, expected):
    """Raise unless all is settled. An unanswered call's outcome then stands."""
    client = bed.client
    assert (health := client.health())["ready"], health
    topology, views = client.topology(), in_force(client)
    _check_topology(bed, topology, expected.down)
    _check_promises(views, expected)
    records = stored(bed)
    assert {r.id for r in records} == views.keys(), "the store differs from the decisions"
    for record in records:
        _check_view(record, views[record.id], expected.down)
    active = [record for record in records if record.placement]
    for record in active:
        _check_links(record, expected.down)
    _check_ledger(topology, active, views)
    _check_instances(bed, topology, active, expected.killed)
    _check_tables(bed, active, views)
    for record in active:
        assert (trace := client.trace(record.id))["ok"], trace
        assert trace.get("reverse", trace)["ok"], trace
    for record in records:
        _check_restored(client, record, expected.down)
    assert in_force(client) == views, "the decisions are still changing"
    expected.promised, expected.unanswered = views, set()


def stored(bed):
    """The records in a copy of the store's files, which is what a crash now would leave."""
    with TemporaryDirectory() as folder:
        for file in bed.state.glob(f"{FILE}*"):
            shutil.copy(file, folder)
        with closing(SqliteStore(Path(folder))) as store:
            return read(store.load(), bed.network.catalogue).records


def _check_topology(bed, topology, down):
    for kind in ("switches", "hosts", "servers"):
        assert sum(item["up"] for item in topology[kind]) == len(getattr(bed.network, kind)), kind
    seen = {frozenset((link["a"], link["b"])) for link in topology["links"] if link["up"]}
    assert seen == {frozenset((link.a, link.b)) for link in bed.network.links} - down


def _check_promises(views, expected):
    now = time.time()
    for request_id, promise in expected.promised.items():
        if promise.get("expires_at", now + 1) <= now:
            assert request_id not in views, f"{request_id} outlives its time"
        elif view := views.get(request_id):
            for key in ("request", "expires_at", "group"):
                assert view.get(key) == promise.get(key), f"{request_id} has another {key}"
        else:
            assert request_id in expected.unanswered, f"{request_id} is lost"
    unasked = views.keys() - expected.promised.keys() - expected.unanswered
    assert not unasked, f"{unasked} were released or rejected, yet are in force"


def _whole(arcs, down):
    return not any(frozenset(arc) in down for arc in arcs)


def _check_view(record, view, down):
    """A decision is the stored record's, but for its faults and for a path that is down."""
    kept, view = record.view(), dict(view)
    legs = record.placement.route.legs if record.placement else ()
    cut = any(leg.backup and not _whole(leg.arcs, down) for leg in legs)
    faults = {fault["code"] for fault in view.pop("faults", ())}
    assert ("unreached" in faults) == bool(legs and record.demand.invited), record.id
    assert faults <= {"unreached", "unprotected"}, f"{record.id} has {faults}"
    if cut:
        assert "unprotected" in faults, f"{record.id} does not say that it is on its last path"
        assert _whole(view["links"] + view.get("reverse_links", []), down), view
        kept, view = (
            {key: one[key] for key in one if not key.endswith(("links", "delay_ms"))}
            for one in (kept, view)
        )
    assert view == kept, "the store differs from the decisions"


def _check_links(record, down):
    for leg in (leg for route in record.placement.routes for leg in route.legs):
        paths = [leg.links, leg.backup] if leg.backup else [leg.links]
        assert any(_whole(path, down) for path in paths), f"{record.id} is cut: {leg}"


def _kbps(route):
    load = Counter()
    for leg in route.legs:
        places = list(leg.arcs)
        places += [(leg.origin.name, "up")] if isinstance(leg.origin, Endpoint) else []
        places += [(stop.name, "down") for stop in leg.targets if isinstance(stop, Endpoint)]
        for place in places:
            load[place] += leg.kbps
    return load


def _shared_entries(active):
    """On each switch, one for every distinct end of a path to a host in a class."""
    legs = (leg for record in active for leg in record.placement.route.legs if leg.trie)
    ends = {(leg.links[i:], leg.targets, leg.trie) for leg in legs for i in range(len(leg.links))}
    return Counter(links[0][1] for links, *_ in ends)


def _check_ledger(topology, active, views):
    due, booked = Counter(), Counter()
    for record in active:
        most = Counter()  # only one route carries at a time
        for route in record.placement.routes:
            most |= _kbps(route)
        due += most
        due.update(views[record.id]["entries"])
    due += _shared_entries(active)
    for link in topology["links"]:
        assert max(link["booked_ab_mbps"], link["booked_ba_mbps"]) <= link["mbps"], link
        booked[link["a"], link["b"]] = round(link["booked_ab_mbps"] * 1000)
        booked[link["b"], link["a"]] = round(link["booked_ba_mbps"] * 1000)
    for host in topology["hosts"]:
        for way in ("up", "down"):
            booked[host["name"], way] = round(host[f"booked_{way}_mbps"] * 1000)
    for switch in topology["switches"]:
        assert switch["entries"] <= switch["tcam"], switch
        booked[switch["name"]] = switch["entries"]
    assert booked == due, f"the ledger has {booked - due} too much and {due - booked} too little"


def _check_instances(bed, topology, active, killed):
    listed, users = bed.client.instances(), defaultdict(set)
    for record in active:
        for route in record.placement.routes:
            for instance in route.instances:
                users[instance].add(record.id)
    due = {(instance.name, instance.server): ids for instance, ids in users.items()}
    assert {(i["id"], i["server"]): set(i["requests"]) for i in listed} == due
    for instance in listed:
        assert instance["pid"] not in killed, f"{instance} was killed"
        assert runs(instance["pid"]), f"{instance} does not run"
    for server in topology["servers"]:
        mhz = sum(instance.mhz for instance in users if instance.server == server["name"])
        assert server["booked_mhz"] == mhz <= server["mhz"], server
        running = {i["pid"] for i in bed.agents[server["name"]].status()["instances"]}
        assert running == {i["pid"] for i in listed if i["server"] == server["name"]}, server


def _check_tables(bed, active, views):
    """Each request has the flows that it is charged, and every group and meter has its flow."""
    done = bed.run(bed.switches[0], "sh", "-c", _DUMP, "sh", *map(bed.lab.bridge, bed.switches))
    assert done.returncode == 0, done.stderr
    for switch, dump in zip(bed.switches, done.stdout.split("====")[:-1], strict=True):
        due = Counter({r.circuit.serial: views[r.id]["entries"].get(switch, 0) for r in active})
        due[0], due[0xFFFE] = SYSTEM_ENTRIES, _shared_entries(active)[switch]
        cookies = re.findall(r"cookie=0x(\w+)", dump)
        have = Counter(int(cookie, 16) - (0x51CE << 48) for cookie in cookies)
        assert have == due, f"{switch}: extra flows {have - due}, missing {due - have}, by serial"
        for used, defined in (
            (r"group:(\d+)", r"group_id=(\d+)"),
            (r"meter:(\d+)", r"meter=(\d+)"),
        ):
            assert set(re.findall(used, dump)) == set(re.findall(defined, dump)), dump
        rates = {
            1000 + 2 * (record.circuit.serial - 1) + leg.reverse: leg.kbps
            for record in active
            for leg in record.placement.route.legs
            if isinstance(leg.origin, Endpoint) and leg.origin.switch == switch
        }
        meters = re.findall(r"meter=(\d+).*?rate=(\d+)", dump, re.DOTALL)
        assert {int(meter): int(rate) for meter, rate in meters} == rates, dump


def _check_restored(client, record, down):
    """A request may lack its route, backup or replicas only while its like would be rejected."""
    request, placement = record.request, record.placement
    like = request.model_copy(update={"id": "like", "match": _SPARE_MATCH})
    if placement is None:
        like = like.model_copy(update={"protect": False})
    elif request.protect:
        if all(leg.backup and _whole(leg.arcs, down) for leg in placement.route.legs):
            return
    elif len(placement.routes) >= (request.replicas or 1) and (
        (placement.reliability or 1) >= (request.reliability or 0)
    ):
        return
    answer = client.submit(like, dry_run=True)
    no_room = answer["state"] == "rejected" or "preempts" in answer  # only newcomers move others
    assert no_room, f"{record.view()} falls short, despite room for {answer}"
