"""From a link's failure to the last confirmed rule of 100 reroutes, against bare flow-mods.

The figure is the median of 7 rounds on a ring of four switches.
"""

import json
import subprocess
import time
from collections.abc import Iterable
from itertools import pairwise
from statistics import median

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.install import release, request
from benchmarks.report import Result
from flowrules.circuit import Circuit
from flowrules.compiler import compile_rules
from flowrules.rules import Flow
from flowrules.traffic import Traffic
from flowrules.wiring import Attachment, Wiring
from mininet_topos import tools
from netmodel.errors import SluiceError
from netmodel.network import Host, Link, Network, Switch
from netmodel.placement import Endpoint, Leg, Placement, Route

REQUESTS, ROUNDS = 100, 7
_POLL_S, _TIMEOUT_S = 0.005, 30

_DETOUR = tuple(pairwise(("s1", "s2", "s3", "s4")))
RING = Network(
    switches=tuple(Switch(name=f"s{n}", tcam=200 * REQUESTS) for n in range(1, 5)),
    links=tuple(Link(a=a, b=b) for a, b in (*_DETOUR, ("s1", "s4"))),
    hosts=(Host(name="h1", switch="s1"), Host(name="h2", switch="s4")),
)
#: s1's interfaces to the detour and to the direct link to s4. Its host is on s1-eth1.
_TO_DETOUR, _INTERFACE = "s1-eth2", "s1-eth3"


def _flows(n: int) -> list[Flow]:
    """The flows of request `n` on the detour."""
    wiring = Wiring()
    for a, b in _DETOUR:
        wiring.ports[a, b], wiring.ports[b, a] = 2, 1 if b != "s4" else 2
    for i, host in enumerate(RING.hosts, 1):
        wiring.hosts[host.name] = Attachment(host.switch, 1, f"10.0.0.{i}", f"02:00:00:00:00:0{i}")
    leg = Leg(Endpoint("h1", "s1"), (Endpoint("h2", "s4"),), _DETOUR, 50)
    circuit = Circuit(n, Traffic("10.0.0.1", "10.0.0.2", "udp", None, n))
    rules = compile_rules(circuit, Placement((Route((leg,), 0),)), wiring)
    return [rule for rule in rules if isinstance(rule, Flow)]


def _set_link(bench: Bench, interface: str, up: bool) -> None:
    tools.run(["ip", "link", "set", "dev", interface, "up" if up else "down"])
    bench.wait_for(RING if up else RING.model_copy(update={"links": RING.links[1:]}))


def _cut_and_wait(bench: Bench, request_id: str) -> float:
    """Seconds from cutting the link until a request shows the detour."""
    argv = ["ip", "-batch", "-"]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, text=True) as ip:
        time.sleep(0.2)  # so that starting the program is not timed
        start = time.perf_counter()
        ip.communicate(f"link set dev {_INTERFACE} down\n")
    while time.perf_counter() - start < _TIMEOUT_S:
        if len(bench.call("GET", f"/v1/requests/{request_id}")[1].get("links", ())) > 1:
            return time.perf_counter() - start
        time.sleep(_POLL_S)
    raise SluiceError(f"{request_id} was not rerouted within {_TIMEOUT_S} s")


def _round(bench: Bench) -> tuple[float, float]:
    numbers = range(1, REQUESTS + 1)
    (bare,) = bench.bare([[flow for n in numbers for flow in _flows(n)]])
    # With both ways open, the policy would spread the requests over them.
    _set_link(bench, _TO_DETOUR, up=False)
    before = bench.call("POST", "/v1/batches", {"requests": [*map(request, numbers)]})[1]
    _set_link(bench, _TO_DETOUR, up=True)
    if any(decision.get("links") != [["s1", "s4"]] for decision in before["decisions"]):
        raise SluiceError("not every request starts on the link that is to fail")
    # Records change once every rule is confirmed, and the old rules are gone too.
    seconds = _cut_and_wait(bench, before["decisions"][-1]["id"])
    after = [bench.call("GET", f"/v1/requests/{d['id']}")[1] for d in before["decisions"]]
    if any(len(decision.get("links", ())) != len(_DETOUR) for decision in after):
        raise SluiceError("not every request took the detour")
    release(bench, after)
    _set_link(bench, _INTERFACE, up=True)
    return seconds, bare


def run() -> Iterable[Result]:
    """Time both controllers in alternation, on the same switches."""
    return in_lab("benchmarks.reroute", RING)


def main() -> None:
    """The part that runs beside the switches."""
    with controllers(RING) as bench:
        rounds = [_round(bench) for _ in range(ROUNDS)]
    ours, theirs = (median(times) * 1000 for times in zip(*rounds, strict=True))
    result = Result(
        f"Link failure to {REQUESTS} requests rerouted, times bare flow-mods and barriers",
        median(seconds / bare for seconds, bare in rounds),
        at_most=10,
        detail=f"{ours:.0f} ms against {theirs:.0f} ms, median of {ROUNDS} rounds",
    )
    print(json.dumps(result))


if __name__ == "__main__":
    main()
