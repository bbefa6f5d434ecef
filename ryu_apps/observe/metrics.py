"""What Prometheus scrapes: the state of the controller and of its network."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, get_args

import prometheus_client as prometheus

from netmodel.api import TopologyView
from netmodel.decision import FAULT_CODES, State
from netmodel.tenants import Tenant, name_of
from netmodel.units import to_mbps
from ryu_apps.admission.decisions import Answer
from ryu_apps.core.records import visible
from ryu_apps.observe import health
from ryu_apps.observe.exposition import Family, Samples, write
from ryu_apps.observe.inspection import topology_view
from ryu_apps.observe.tenant_metrics import TenantMetrics
from ryu_apps.planners import Planners

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120)
#: Known kinds start at zero, since a rate misses the first step of a series that is new.
_REPAIRS = ("rule", "reroute", "failover", "degraded", "restored")
#: The name and the meaning of the counter for each key of `dropped`.
_LOSSES = {
    "record": ("record_lost_lines_total", "Lines that could not be written to the record."),
    "webhook": ("webhook_dropped_events_total", "Events that were not delivered to a webhook."),
}


class Metrics:
    """Counts decisions as they are made, and reads the rest at each scrape.

    A tenant gets its own decisions, requests and bookings, and nothing that counts those of others.
    `dropped` gives the running count of what the "record" and the "webhook" have lost.
    """

    def __init__(
        self,
        planners: Planners,
        dropped: Mapping[str, Callable[[], int]] | None = None,
        ready: Callable[[], bool] = lambda: True,
    ) -> None:
        self._planners, self._core, self._repairs = planners, planners.core, planners.repairs.counts
        self._dropped = {} if dropped is None else dropped
        self._ready = ready
        self._tenants = TenantMetrics(planners.core)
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
            self._tenants.decided(fresh)
            self._latency.labels("batch" if batch else "request").observe(seconds)

    async def scrape(self, tenant: Tenant | None = None) -> bytes:
        """Every metric as text. A switch that is slow to answer keeps its last totals."""
        if tenant is None:
            await self._core.usage.read_all()
        by_tenant = await self._tenants.families(name_of(tenant))
        network = await topology_view(self._core, tenant)
        await self._core.loop.pace()
        text = await write(self._core.loop, [*self._collect(tenant, network), *by_tenant])
        return text if tenant else text + prometheus.generate_latest(self._latency)

    def _collect(self, tenant: Tenant | None, network: TopologyView) -> Iterator[Family]:
        core, name = self._core, name_of(tenant)
        states = Counter(record.state for record in core.entries() if visible(record, name))
        decisions = self._tenants.decisions(name)
        yield Family("decisions_total", "Requests decided.", "state reason", decisions)
        by_state: Samples = {(state,): states[state] for state in get_args(State)}
        yield Family("requests", "Requests in force or remembered.", "state", by_state)
        records = core.view.records
        faulty: Samples = {
            (code,): sum(visible(records[r], name) for r in core.faults.having(code))
            for code in FAULT_CODES
        }
        yield Family("faults", "Active requests that have a fault.", "code", faulty)
        loans = (
            loan for r, loan in core.view.loans.by_request.items() if visible(records[r], name)
        )
        lent_mbps = to_mbps(sum(max(0, loan.kbps - loan.floor_kbps) for loan in loans))
        yield Family(
            "lent_mbps", "What borrowers may send beyond their bookings.", "", {(): lent_mbps}
        )
        yield from _resources(network)
        yield from _drained(network)
        if tenant:
            return
        begun: Samples = {(code,): core.faults.begun[code] for code in FAULT_CODES}
        yield Family("faults_begun_total", "Faults that have begun.", "code", begun)
        repairs = {**dict.fromkeys(_REPAIRS, 0), **self._repairs, "rule": core.installer.mended}
        by_kind: Samples = {(kind,): count for kind, count in repairs.items()}
        yield Family("repairs_total", "What recovery has done.", "kind", by_kind)
        for unit in ("packets", "bytes"):
            totals = core.usage.dropped.items()
            drops: Samples = {(s,): getattr(total, f"dropped_{unit}") for s, total in totals}
            meaning = "Traffic dropped for exceeding its reserved rate."
            yield Family(f"meter_dropped_{unit}_total", meaning, "switch", drops)
        yield from self._troubles()
        for key, (counter, meaning) in _LOSSES.items():
            lost = self._dropped[key]() if key in self._dropped else 0
            yield Family(counter, meaning, "", {(): lost})

    def _troubles(self) -> Iterator[Family]:
        core, waits = self._core, health.waits(self._planners)
        stuck = {
            backlog["waiting_for"]: backlog["count"] for backlog in health.stuck(self._planners)
        }
        for name, meaning, samples in (
            ("waiting", "Work that waits.", {w: len(s) for w, s in waits.items()}),
            ("stuck", "Work that has waited too long.", {w: stuck.get(w, 0) for w in waits}),
            ("longest_wait_seconds", "The oldest.", {w: max([0, *s]) for w, s in waits.items()}),
        ):
            yield Family(name, meaning, "waiting_for", {(w,): n for w, n in samples.items()})
        yield Family("ready", "Whether /healthz says that it is ready.", "", {(): self._ready()})
        refusing, stalled_s = core.installer.refusing, core.loop.stalled_s
        refusals: Samples = {(s,): s in refusing for s in (*core.topology.switches, *refusing)}
        yield Family("switch_refusing", "Whether it refuses this controller.", "switch", refusals)
        yield Family("queued_edits", "Edits not yet sent.", "", {(): core.installer.queued()})
        yield Family("stalled_seconds_total", "Time that it did not run.", "", {(): stalled_s})


def _resources(view: TopologyView) -> Iterator[Family]:
    links: dict[tuple[str, ...], tuple[float, ...]] = {}
    for link in view["links"]:
        links[link["a"], link["b"]] = link["booked_ab_mbps"], link["mbps"], link["up"]
        links[link["b"], link["a"]] = link["booked_ba_mbps"], link["mbps"], link["up"]
    yield from _use("link", "mbps", "from to", links)
    tables = {(s["name"],): (s["entries"], s["tcam"], s["up"]) for s in view["switches"]}
    yield from _use("switch", "entries", "switch", tables)
    servers = {(s["name"],): (s["booked_mhz"], s["mhz"], s["up"]) for s in view["servers"]}
    yield from _use("server", "mhz", "server", servers)


def _drained(view: TopologyView) -> Iterator[Family]:
    """A link is drained in both directions, so it has only one series here."""
    closed = {switch["name"] for switch in view["switches"] if switch["closed"]}
    switches: Samples = {(s["name"],): s["closed"] for s in view["switches"]}
    yield Family("switch_drained", "Whether a switch is drained.", "switch", switches)
    links: Samples = {
        (link["a"], link["b"]): link["closed"] or link["a"] in closed or link["b"] in closed
        for link in view["links"]
    }
    yield Family("link_drained", "Whether a link or a switch of it is drained.", "from to", links)
    servers: Samples = {(s["name"],): s["closed"] or s["switch"] in closed for s in view["servers"]}
    yield Family("server_drained", "Whether a server or its switch is drained.", "server", servers)


def _use(
    kind: str, unit: str, labels: str, rows: Mapping[Any, tuple[float, ...]]
) -> Iterator[Family]:
    columns = {
        f"booked_{unit}": f"What requests hold of a {kind}.",
        f"capacity_{unit}": f"The capacity of a {kind}.",
        "up": f"Whether a {kind} is up.",
    }
    for i, (name, meaning) in enumerate(columns.items()):
        yield Family(f"{kind}_{name}", meaning, labels, {key: row[i] for key, row in rows.items()})
