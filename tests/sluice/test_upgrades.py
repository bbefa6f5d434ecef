"""`simulate --upgrades`, against doubling each size of a network file in turn."""

import copy
import json
import random
from functools import partial

import pytest
from typer.testing import CliRunner

import sluice
from netmodel.errors import SluiceError
from sluice.cli import app
from sluice.simulator.upgrades import find_upgrades

SIZES = {
    ("links", "mbps"): "link",
    ("hosts", "mbps"): "host_link",
    ("switches", "tcam"): "table",
    ("switches", "meters"): "meters",
    ("switches", "groups"): "groups",
    ("servers", "mhz"): "server",
}


def random_file(rng):
    ends = [("s1", "s2"), ("s3", "s2"), ("s3", "s4"), ("s1", "s3")]
    file = {
        "duplex": rng.choice(["full", "shared"]),
        "switches": [{"name": f"s{n}", "tcam": rng.randint(8, 30)} for n in range(1, 5)],
        "links": [{"a": a, "b": b, "mbps": rng.randint(30, 90)} for a, b in ends],
        "hosts": [{"name": f"h{n}", "switch": f"s{n}"} for n in range(1, 5)],
        "servers": [{"name": f"m{n}", "switch": f"s{n}", "mhz": 1200} for n in (1, 3)],
    }
    file["hosts"][1]["mbps"] = 40
    file["switches"][0] |= {"meters": 3, "groups": 0}
    file["links"][0]["cables"] = [10, file["links"][0]["mbps"] - 10]
    return file


def random_requests(rng, count, terms):
    for slot in range(count):
        source, target = rng.sample(["h1", "h2", "h3", "h4"], 2)
        request = {"source": source, "destinations": [target], "mbps": rng.randint(5, 30)}
        request |= {"slot": slot, "slots": rng.randint(10, 40), "payment": rng.randint(1, 9)}
        yield request | terms | ({"start_at": slot + 5} if "start_at" in terms else {})


def brute_force(file, requests, settings, measure):
    """By part, the requests and the value that doubling it gains."""
    before, gains = sluice.simulate(sluice.Network.parse(file), requests, settings), {}
    for (section, field), kind in SIZES.items():
        for i in (i for i, item in enumerate(file[section]) if field in item):
            larger = copy.deepcopy(file)
            item = larger[section][i]
            item[field] *= 2
            item.pop("cables", None)
            after = sluice.simulate(sluice.Network.parse(larger), requests, settings)
            names = (item["a"], item["b"]) if kind == "link" else (item["name"],)
            gain = getattr(after, measure) - getattr(before, measure)
            gains[kind, names] = after.admitted - before.admitted, round(gain, 3)
    return gains


@pytest.mark.parametrize(
    ("seed", "count", "terms", "settings", "measure"),
    [
        (1, 150, {}, {}, "carried_mbps"),
        (2, 150, {}, {"objective": "revenue"}, "revenue"),
        (3, 60, {}, {"policy": "shortest", "objective": "volume"}, "value"),
        (4, 60, {"burst_ms": 600}, {"policy": "exponential"}, "carried_mbps"),
        (5, 15, {"start_at": ...}, {}, "carried_mbps"),
        (6, 10, {"chain": ["nat"]}, {"chain_policy": "cheapest-first"}, "admitted"),
        (8, 8, {"chain": ["nat"], "replicas": 2}, {"replica_policy": "greedy"}, "revenue"),
    ],
)
def test_it_agrees_with_brute_force(seed, count, terms, settings, measure):
    rng, settings = random.Random(seed), sluice.Settings(**settings)
    file, requests = random_file(rng), list(random_requests(rng, count, terms))
    gains = brute_force(file, requests, settings, measure)
    run = partial(sluice.simulate, requests=requests, settings=settings)
    found = find_upgrades(sluice.Network.parse(file), run)
    ranked = {(t.part.kind, t.part.names): (t.requests, t.value) for t in found.recommended}
    assert ranked and ranked == {part: gain for part, gain in gains.items() if gain[1] > 0}
    values = [value for _, value in ranked.values()]
    assert values == sorted(values, reverse=True)
    assert (found.parts, found.untried) == (len(gains), 0)


#: Link a - b is full and turns nothing away. The host's link is empty, and turns a request away.
LINE = {
    "switches": [{"name": name} for name in "abc"],
    "links": [{"a": "a", "b": "b", "mbps": 10}, {"a": "b", "b": "c", "mbps": 100}],
    "hosts": [{"name": "h", "switch": "c", "mbps": 20}],
    "servers": [{"name": "m", "switch": "a"}],
}
FILLS = {"source": "a", "destinations": ["b"], "mbps": 10}
TOO_LARGE = {"source": "b", "destinations": ["h"], "mbps": 30}


def test_the_cap_is_kept_and_goes_to_what_turns_requests_away():
    networks = []

    def run(network):
        networks.append(network)
        return sluice.simulate(network, [FILLS, TOO_LARGE])

    found = find_upgrades(sluice.Network.parse(LINE), run, most_runs=1)
    assert [(t.part.names, t.requests, t.value) for t in found.recommended] == [(("h",), 1, 30)]
    assert (len(networks), found.parts, found.ruled_out, found.untried) == (2, 7, 1, 5)


@pytest.fixture
def simulate(tmp_path):
    def run(requests, *flags):
        (tmp_path / "net.json").write_text(json.dumps(LINE))
        (tmp_path / "asks.json").write_text(json.dumps(requests))
        files = [f"--network={tmp_path}/net.json", f"--requests={tmp_path}/asks.json"]
        return CliRunner().invoke(app, ["simulate", *files, *flags], catch_exceptions=False)

    return run


def test_the_table_says_what_gains_and_how_much_was_tried(simulate):
    text = simulate([FILLS, TOO_LARGE], "--upgrades", "--upgrade-runs=2").stdout
    table = " ".join(text.partition("Upgrades under priced")[2].split())
    assert "the link of host h 20 Mbit/s +1 +30 Tried 2 of 7 parts" in table
    assert "--upgrade-runs 6" in table and "link a - b" not in table


def test_json_has_the_upgrades_of_each_policy(simulate):
    answer = simulate([FILLS, TOO_LARGE], "--upgrades", "--compare=shortest", "--json")
    runs = json.loads(answer.stdout)["runs"]
    best = {"kind": "host_link", "names": ["h"], "size": 20, "more_requests": 1, "more_value": 30}
    for name in "priced", "shortest":
        found = runs[name]["upgrades"]
        assert (found["recommended"], found["tried"], len(found["no_gain"])) == ([best], 6, 5)


def test_it_says_so_when_nothing_gains(simulate):
    assert "every request is admitted. Tried 0 of 7" in simulate([FILLS], "--upgrades").stdout
    assert "no part that was tried gains" in simulate([FILLS | {"mbps": 21}], "--upgrades").stdout


def test_bad_flags_are_refused(simulate):
    with pytest.raises(SluiceError, match="--upgrade-runs needs --upgrades"):
        simulate([FILLS], "--upgrade-runs=3")
    assert simulate([FILLS], "--upgrades", "--upgrade-runs=0").exit_code == 2
