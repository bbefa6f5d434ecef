"""Keeps each balancer's new connections to the backends that are served."""

import logging
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from netmodel.agents import InstanceStatus
from netmodel.errors import SluiceError
from netmodel.functions import LoadBalancer
from netmodel.placement import Instance
from ryu_apps.core.backoff import Backoff
from ryu_apps.core.loop import Future, Loop, first
from ryu_apps.core.protocols import Agents
from ryu_apps.core.records import Record
from ryu_apps.core.site import Site
from ryu_apps.core.state import State
from ryu_apps.core.topology import Topology

log = logging.getLogger(__name__)

#: A sweep comes this long after the last, or as soon as the network changes.
_SWEEP_S = 1.0


class Balancers:
    """Compares what each agent reports with the bookings, so no event needs to be heard."""

    def __init__(
        self,
        loop: Loop,
        state: State,
        topology: Topology,
        agents: Agents,
        sites: Mapping[str, Site],
        is_current: Callable[[InstanceStatus], bool],
    ) -> None:
        self._loop, self._state, self._ledger = loop, state, state.engine.ledger
        self._topology, self._agents, self._sites = topology, agents, sites
        self._is_current = is_current
        self._woken: Future[None] = Future()
        self._failures = Backoff(lambda: loop.now)

    def watch(self) -> None:
        """Sweep from now on."""
        self._topology.listeners.append(lambda: self._woken.set(None))
        self._loop.every(0, self._sweep, bulk=True)

    def _config(self, instance: Instance) -> LoadBalancer | None:
        function = self._topology.declared.catalogue.get(instance.function)
        config = function.behaviour if function else None
        return config if isinstance(config, LoadBalancer) and config.backends else None

    def served(self, instance: Instance) -> list[str] | None:
        """The backends whose host is up, and to which a booked leg leads from a balancer.

        None for any other instance, and for one that has no legs and so gets no packets.
        """
        config = self._config(instance)
        if config is None or not (ends := set(self._ends(instance))):
            return None
        up = {(host, is_target) for host, is_target in ends if self._topology.host_is_up(host)}
        hosts = {host for host, _ in up}
        served = []
        for text, backend in dict(zip(config.backends, config.targets, strict=True)).items():
            if backend.host is None:  # it stands for a request's destination
                is_served = any(is_target for _, is_target in up)
            else:
                is_served = self._topology.host_name(backend.host) in hosts
            if is_served:
                served.append(text)
        return served

    def _ends(self, instance: Instance) -> Iterator[tuple[str, bool]]:
        """Each host that a leg leads to, and whether it is its request's own destination."""
        for request_id in self._ledger.instances.get(instance, ()):
            record = self._state.records.get(request_id) or self._state.pending[request_id].new
            assert isinstance(record, Record)
            destinations = [target.name for target in record.demand.targets]
            for route in self._ledger.placements[request_id].routes:
                if instance in route.instances:
                    hosts = (leg.targets[0].name for leg in route.legs if leg.selects)
                    yield from ((host, host in destinations) for host in hosts)

    def steer(self, instance: Instance) -> None:
        """Tell a balancer's agent of its backends, if it has others."""
        site = self._sites[instance.server]
        is_free = instance.number not in site.calls and not self._failures.wait_s(instance)
        if is_free and self._correction(instance, site) is not None:
            site.call(instance.number, partial(self._steer, instance, site))

    def _correction(self, instance: Instance, site: Site) -> list[str] | None:
        status = site.status(instance)
        if status is None or "backends" not in status or not self._is_current(status):
            return None
        served = self.served(instance)
        return None if served == status["backends"] else served

    async def _steer(self, instance: Instance, site: Site) -> None:
        if (served := self._correction(instance, site)) is None:
            return
        call = self._loop.spawn(self._agents.serve(instance, served))
        await first(call, site.given_up)
        try:
            if call.done:
                site.running[instance.number] = call.result()
                log.info("%s now serves %s", instance.name, ", ".join(served) or "no backend")
        except SluiceError as error:
            self._failures.note(instance)
            log.warning("%s did not take its backends: %s", instance.name, error)

    async def _sweep(self) -> None:
        await first(self._woken, self._loop.sleep(_SWEEP_S))
        self._woken = Future()
        async for instance in self._loop.paced(list(self._ledger.instances)):
            if self._config(instance):
                self.steer(instance)
