"""The controller's CPU time for each admission, against a release's in the same lab.

Each controller has a line of four switches. Its user and system time are counted over 7 alternating
rounds of 1,000 requests.
"""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import pairwise
from statistics import median

from benchmarks.bench import Bench, controllers, in_lab
from benchmarks.clients import CLIENTS, admit
from benchmarks.install import LINE, release, request
from benchmarks.released import exported, running_from
from benchmarks.report import Result
from netmodel.network import Host, Link, Network, Switch

RELEASE = "a38b975"
REQUESTS, ROUNDS = 1000, 7

_NAMES = ("s5", "s6", "s7", "s8")
#: A second line like `LINE`, for the release to control.
TWIN = Network(
    switches=tuple(Switch(name=name, tcam=100_000) for name in _NAMES),
    links=tuple(Link(a=a, b=b, mbps=100_000) for a, b in pairwise(_NAMES)),
    hosts=(Host(name="h3", switch="s5"), Host(name="h4", switch="s8")),
)
BOTH = Network(
    switches=LINE.switches + TWIN.switches,
    links=LINE.links + TWIN.links,
    hosts=LINE.hosts + TWIN.hosts,
)


def admission_ms(bench: Bench, line: Network, clients: int, count: int = REQUESTS) -> float:
    """The controller's CPU time for each of `count` admissions between the ends of a line."""
    source, destination = (host.name for host in line.hosts)
    ends = {"source": source, "destinations": [destination]}
    before = bench.cpu_s()
    decisions = admit(bench, clients, (request(n) | ends for n in range(1, count + 1)))
    seconds = bench.cpu_s() - before
    release(bench, decisions)
    return 1000 * seconds / count


def run() -> Iterable[Result]:
    """Give the two versions the same requests in alternation, each on a line of its own."""
    return in_lab("benchmarks.cpu", BOTH)


def main() -> None:
    """The part that runs beside the switches."""
    with ExitStack() as stack:
        ours = stack.enter_context(controllers(LINE))
        with running_from(stack.enter_context(exported(RELEASE))):
            theirs = stack.enter_context(controllers(TWIN, pair=1))
        for clients, who in ((1, "one client"), (CLIENTS, f"{CLIENTS} clients")):
            rounds = [
                (admission_ms(ours, LINE, clients), admission_ms(theirs, TWIN, clients))
                for _ in range(ROUNDS)
            ]
            now, then = map(median, zip(*rounds, strict=True))
            result = Result(
                f"CPU for each admission with {who}, times that of {RELEASE}",
                median(a / b for a, b in rounds),
                at_most=0.7,
                detail=f"{now:.2f} ms against {then:.2f} ms, "
                f"median of {ROUNDS} rounds of {REQUESTS:,}",
            )
            print(json.dumps(result))


if __name__ == "__main__":
    main()
