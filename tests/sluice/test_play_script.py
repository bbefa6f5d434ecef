"""What `sluice play` makes of a file before it starts."""

import json
from itertools import combinations

import pytest

import sluice
from sluice.play.script import read_script
from sluice.writers.request_files import as_json_lines

NETWORK = sluice.load_network("mesh")
PLAIN = {"source": "s1", "destinations": ["s4"], "mbps": 1}


@pytest.fixture
def script_of(tmp_path):
    def read(*requests, usable=NETWORK.addresses, slot_s=1, slots=None):
        path = tmp_path / "requests.jsonl"
        path.write_text("".join(json.dumps(request) + "\n" for request in requests))
        return read_script(path, NETWORK, usable, slot_s, slots)

    return read


def test_requests_that_overlap_never_share_a_port(script_of, monkeypatch):
    monkeypatch.setattr("sluice.play.script._PORTS", range(20_000, 20_030))
    demands = sluice.generate(NETWORK, sluice.Workload(count=300, per_slot=3, mean_slots=3))
    named = PLAIN | {"match": {"protocol": "udp", "dst_port": "20000-20004"}}
    cues = script_of(named, *map(json.loads, as_json_lines(demands))).cues
    assert cues[0].request.match.dst_port == "20000-20004"
    for early, late in combinations(cues, 2):
        assert early.dst_port != late.dst_port or early.leaves_s <= late.arrives_s
        assert late.request.match.dst_port == late.dst_port > 20_004
    with pytest.raises(sluice.SluiceError, match="line 31: no UDP port"):
        script_of(*[PLAIN] * 31)


def test_times_are_scaled_and_what_has_no_end_lasts_the_play(script_of):
    requests = PLAIN, PLAIN | {"slot": 4, "start_at": 20, "duration_s": 10}
    script = script_of(*requests, slot_s=0.5)
    times = [(cue.arrives_s, cue.starts_s, cue.leaves_s) for cue in script.cues]
    assert (times, script.seconds) == ([(0, 0, 15), (2, 10, 15)], 15)
    body = script.cues[1].body(1000, ())
    assert (body["start_at"], body["duration_s"]) == (1010, 5)
    assert [cue.leaves_s for cue in script_of(*requests, slots=7).cues] == [7]


def test_a_switch_stands_for_a_host_that_may_be_used(script_of):
    (cue,) = script_of(PLAIN, usable={"h5", "h4", "h6"}).cues
    assert (cue.request.source, cue.request.destinations) == ("h5", ("h4",))
    with pytest.raises(sluice.SluiceError, match="line 1: source: the switch s1 has no host"):
        script_of(PLAIN, usable={"h4"})


def test_a_request_is_kept_apart_from_one_that_comes_later(script_of):
    first, later = script_of(PLAIN | {"apart_from": ["b"]}, PLAIN | {"id": "b", "slot": 1}).cues
    assert first.body(0, {first.name})["apart_from"] == []
    assert later.body(0, {first.name, later.name})["apart_from"] == [first.name]


@pytest.mark.parametrize(
    ("request_", "complaint"),
    [
        ({"chain": ["nat"], "replicas": 2}, "line 2: source"),
        (PLAIN | {"mbps": None, "megabytes": 1, "deadline": 5}, "line 2: megabytes"),
        (PLAIN | {"match": {"protocol": "tcp"}}, "line 2: match.protocol"),
        (PLAIN | {"chain": ["nat"], "reverse_mbps": 1}, "line 2: reverse_mbps"),
        (PLAIN | {"chain": ["gnat"]}, "line 2: chain"),
        (PLAIN | {"destinations": ["h1"]}, "line 2: destinations"),
        (PLAIN | {"overrides": "nobody"}, "line 2: overrides"),
        (PLAIN | {"id": "#1"}, "line 2: id"),
        (PLAIN | {"start_at": 1.9e9}, "the limit is 86,400"),
    ],
)
def test_what_cannot_be_played_is_refused(request_, complaint, script_of):
    with pytest.raises(sluice.SluiceError, match=complaint):
        script_of(PLAIN, request_)
