"""What Prometheus scrapes. Labels name parts of the network, never requests, so they are few."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, get_args

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from netmodel.api import TopologyView
from netmodel.decision import FAULT_CODES, Code, State
from netmodel.tenants import Tenant, name_of
from netmodel.units import to_mbps
from ryu_apps.admission.decisions import Answer
from ryu_apps.core.records import visible
from ryu_apps.observe import health
from ryu_apps.observe.inspection import topology_view
from ryu_apps.planners import Planners

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
#: Known kinds start at zero, since a rate misses the first step of a series that is new.
_REPAIRS = ("rule", "reroute", "failover", "degraded", "restored")
_DECISIONS = (("active", ""), ("scheduled", ""), *(("rejected", code) for code in get_args(Code)))

#: Label values, and the sample that has them.
Samples = Mapping[tuple[str, ...], float]


class _Families(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


class Metrics:
    """Counts decisions as they are made, and reads the rest at each scrape.

    A tenant gets its own decisions, requests and bookings, and nothing that counts those of others.
    """

    def __init__(self, planners: Planners) -> None:
        self._planners, self._core, self._repairs = planners, planners.core, planners.repairs.counts
        #: By tenant, and under None for everyone.
        self._decisions: dict[str | None, Counter[tuple[str, ...]]] = defaultdict(
            lambda: Counter(dict.fromkeys(_DECISIONS, 0))
        )
        self._latency = prometheus.Histogram(
            "sluice_admission_seconds",
            "Time to decide and install a request, or a whole batch.",
            ["call"],
            registry=None,
            buckets=_BUCKETS_S,
        )
        for call in ("request", "batch"):
            self._latency.labels(call)

    def decided(self, answers: Sequence[Answer], seconds: float, batch: bool) -> None:
        """Count a call's decisions, less those that only repeat an earlier one."""
        if fresh := [answer.record for answer in answers if not answer.repeated]:
            for tenant in {None, fresh[0].tenant}:
                self._decisions[tenant].update(
                    (r.state, r.reason.code if r.reason else "") for r in fresh
                )
            self._latency.labels("batch" if batch else "request").observe(seconds)

    async def scrape(self, tenant: Tenant | None = None) -> bytes:
        """Every metric as text. A switch that is slow to answer keeps its last totals."""
        if tenant is None:
            await self._core.usage.read_all()
        network = await topology_view(self._core, tenant)
        return prometheus.generate_latest(_Families(self._collect(tenant, network)))

    def _collect(self, tenant: Tenant | None, network: TopologyView) -> Iterator[Metric]:
        core, name = self._core, name_of(tenant)
        states = Counter(record.state for record in core.entries() if visible(record, name))
        yield _family("decisions_total", "Requests decided.", "state reason", self._decisions[name])
        by_state: Samples = {(state,): states[state] for state in get_args(State)}
        yield _family("requests", "Requests in force or remembered.", "state", by_state)
        records = core.view.records
        faulty: Samples = {
            (code,): sum(visible(records[r], name) for r in core.faults.having(code))
            for code in FAULT_CODES
        }
        yield _family("faults", "Active requests that have a fault.", "code", faulty)
        loans = (
            loan for r, loan in core.view.loans.by_request.items() if visible(records[r], name)
        )
        lent_mbps = to_mbps(sum(max(0, loan.kbps - loan.floor_kbps) for loan in loans))
        yield _family(
            "lent_mbps", "What borrowers may send beyond their bookings.", "", {(): lent_mbps}
        )
        yield from _resources(network)
        if tenant:
            return
        begun: Samples = {(code,): core.faults.begun[code] for code in FAULT_CODES}
        yield _family("faults_begun_total", "Faults that have begun.", "code", begun)
        repairs = {**dict.fromkeys(_REPAIRS, 0), **self._repairs, "rule": core.installer.mended}
        by_kind: Samples = {(kind,): count for kind, count in repairs.items()}
        yield _family("repairs_total", "What recovery has done.", "kind", by_kind)
        for unit in ("packets", "bytes"):
            totals = core.usage.dropped.items()
            drops: Samples = {(s,): getattr(total, f"dropped_{unit}") for s, total in totals}
            meaning = "Traffic dropped for exceeding its reserved rate."
            yield _family(f"meter_dropped_{unit}_total", meaning, "switch", drops)
        yield from self._troubles()
        yield from self._latency.collect()

    def _troubles(self) -> Iterator[Metric]:
        core, waits = self._core, health.waits(self._planners)
        stuck = {
            backlog["waiting_for"]: backlog["count"] for backlog in health.stuck(self._planners)
        }
        for name, meaning, samples in (
            ("waiting", "Work that waits.", {w: len(s) for w, s in waits.items()}),
            ("stuck", "Work that has waited too long.", {w: stuck.get(w, 0) for w in waits}),
            ("longest_wait_seconds", "The oldest.", {w: max([0, *s]) for w, s in waits.items()}),
        ):
            yield _family(name, meaning, "waiting_for", {(w,): n for w, n in samples.items()})
        refusing, stalled_s = core.installer.refusing, core.loop.stalled_s
        refusals: Samples = {(s,): s in refusing for s in (*core.topology.switches, *refusing)}
        yield _family("switch_refusing", "Whether it refuses this controller.", "switch", refusals)
        yield _family("queued_edits", "Edits not yet sent.", "", {(): core.installer.queued()})
        yield _family("stalled_seconds_total", "Time that it did not run.", "", {(): stalled_s})


def _resources(view: TopologyView) -> Iterator[Metric]:
    links: dict[tuple[str, ...], tuple[float, ...]] = {}
    for link in view["links"]:
        links[link["a"], link["b"]] = link["booked_ab_mbps"], link["mbps"], link["up"]
        links[link["b"], link["a"]] = link["booked_ba_mbps"], link["mbps"], link["up"]
    yield from _use("link", "mbps", "from to", links)
    tables = {(s["name"],): (s["entries"], s["tcam"], s["up"]) for s in view["switches"]}
    yield from _use("switch", "entries", "switch", tables)
    servers = {(s["name"],): (s["booked_mhz"], s["mhz"], s["up"]) for s in view["servers"]}
    yield from _use("server", "mhz", "server", servers)


def _use(
    kind: str, unit: str, labels: str, rows: Mapping[Any, tuple[float, ...]]
) -> Iterator[Metric]:
    columns = {
        f"booked_{unit}": f"What requests hold of a {kind}.",
        f"capacity_{unit}": f"The capacity of a {kind}.",
        "up": f"Whether a {kind} is up.",
    }
    for i, (name, meaning) in enumerate(columns.items()):
        yield _family(f"{kind}_{name}", meaning, labels, {key: row[i] for key, row in rows.items()})


def _family(name: str, meaning: str, labels: str, samples: Samples) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"sluice_{name}", meaning, labels=labels.split())
    for values, sample in samples.items():
        family.add_metric(values, sample)
    return family
