"""From POST to confirmed reply on a line of four switches, against bare flow-mods.

Each request takes four flow-mods and a meter-mod, with the SQLite store on, and the rate counts
only flow-mods. The baseline, `bare.py`, sends equivalent flow-mods and one barrier for each switch.
There are 500 single requests in 10 alternating rounds, on an open connection, and 3 alternating
batches. Sluice keeps up in bulk because it packs messages itself, and sends each switch's share as
one buffer.
"""

import json
from collections.abc import Iterable, Iterator
from itertools import pairwise
from statistics import median, quantiles
from typing import Any

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.report import Result
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.rules import Flow
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment, Wiring
from netmodel.errors import SluiceError
from netmodel.network import Host, Link, Network, Switch
from netmodel.placement import Endpoint, Leg, Placement, Route

SINGLES, SINGLE_ROUNDS = 50, 10
BATCH, BATCH_ROUNDS = 1000, 3

_NAMES = ("s1", "s2", "s3", "s4")
#: Capacities are so large that the policy declines no request.
LINE = Network(
    switches=tuple(Switch(name=name, tcam=100_000) for name in _NAMES),
    links=tuple(Link(a=a, b=b, mbps=100_000) for a, b in pairwise(_NAMES)),
    hosts=(Host(name="h1", switch="s1"), Host(name="h2", switch="s4")),
)


def request(n: int) -> dict[str, Any]:
    """A request from one end of the line to the other, for UDP port `n`."""
    match = {"protocol": "udp", "dst_port": n}
    return {"source": "h1", "destinations": ["h2"], "mbps": 0.1, "match": match}


def _flows(n: int) -> list[Flow]:
    """The flows that Sluice would install for `request(n)`."""
    wiring = Wiring()
    for a, b in pairwise(_NAMES):
        wiring.ports[a, b], wiring.ports[b, a] = 3 if a != "s1" else 2, 2
    for i, host in enumerate(LINE.hosts, 1):
        wiring.hosts[host.name] = Attachment(host.switch, 1, f"10.0.0.{i}", f"02:00:00:00:00:0{i}")
    leg = Leg(Endpoint("h1", "s1"), (Endpoint("h2", "s4"),), tuple(pairwise(_NAMES)), 100)
    circuit = Circuit(n, Traffic("10.0.0.1", "10.0.0.2", "udp", None, n))
    rules = compile_rules(circuit, Placement((Route((leg,), 0),)), wiring)
    return [rule for rule in rules if isinstance(rule, Flow)]


def release(bench: Bench, decisions: Iterable[dict[str, Any]]) -> None:
    """Release requests, all of which must have been admitted."""
    for decision in decisions:
        if decision["state"] == "rejected":
            raise SluiceError(f"a timed request was not admitted: {decision}")
        bench.call("DELETE", f"/v1/requests/{decision['id']}")


def _singles(bench: Bench) -> Iterator[Result]:
    numbers = range(1, SINGLES + 1)
    ours: list[float] = []
    theirs: list[float] = []
    for _ in range(SINGLE_ROUNDS):
        theirs += bench.bare([_flows(n) for n in numbers])
        calls = [bench.call("POST", "/v1/requests", request(n)) for n in numbers]
        ours += [seconds for seconds, _ in calls]
        release(bench, (decision for _, decision in calls))
    for name, percentile, bound in (("median", 50, 2.5), ("p99", 99, None)):
        a, b = (quantiles(times, n=100)[percentile - 1] * 1000 for times in (ours, theirs))
        yield Result(
            f"POST to confirmed reply, {name}, times bare flow-mods and barriers",
            a / b,
            at_most=bound,
            detail=f"{a:.2f} ms against {b:.2f} ms, {len(ours)} requests each",
        )


def _batches(bench: Bench) -> Result:
    numbers = range(1, BATCH + 1)
    flows = [flow for n in numbers for flow in _flows(n)]
    rounds = []
    for _ in range(BATCH_ROUNDS):
        (bare,) = bench.bare([flows])
        seconds, reply = bench.call("POST", "/v1/batches", {"requests": [*map(request, numbers)]})
        release(bench, reply["decisions"])
        rounds.append((bare / seconds, len(flows) / seconds, len(flows) / bare))
    ratio, ours, theirs = map(median, zip(*rounds, strict=True))
    return Result(
        f"Batch of {BATCH:,} requests, share of the bare flow-mod rate",
        ratio,
        at_least=0.5,
        detail=f"{ours:,.0f} against {theirs:,.0f} flow-mods/s, median of {BATCH_ROUNDS} rounds",
    )


def run() -> Iterable[Result]:
    """Time both controllers in alternation, on the same switches."""
    return in_lab("benchmarks.install", LINE)


def main() -> None:
    """The part that runs beside the switches."""
    with controllers(LINE) as bench:
        for result in (*_singles(bench), _batches(bench)):
            print(json.dumps(result))


if __name__ == "__main__":
    main()
