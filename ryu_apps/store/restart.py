"""Carries on from a store, so that switches and servers keep what they have."""

import logging
from collections.abc import Callable

from netmodel.placement import link_between
from ryu_apps.core.core import Core
from ryu_apps.core.event_messages import narrate
from ryu_apps.core.history import NETWORK
from ryu_apps.core.topology import Topology
from ryu_apps.store import prices
from ryu_apps.store.adoption import adopt
from ryu_apps.store.contents import Contents
from ryu_apps.store.journal import Commit, Journal
from ryu_apps.store.network import recall

log = logging.getLogger(__name__)

_CATCH_UP_S = 1.0
#: Open vSwitch tries to reconnect at least every 8 s.
_SWITCHES_S = 10.0
_SERVERS_S = 3.0
#: A round of LLDP and ARP, for links and hosts whose ports are not the ones stored.
_DISCOVERY_S = 1.5


async def restore(core: Core, contents: Contents, commit: Commit) -> Journal:
    """Fill a new core, and write to the store from now on. A refused store is left as it is."""
    topology, ledger = core.topology, core.engine.ledger
    placed = (record.holding for record in contents.records if record.holding)
    needed = {switch for holding in placed for switch in holding.entries}
    # With no requests to keep, the network may be another altogether: only prices need the old.
    last_known = topology if contents.records else Topology(topology.declared)
    recall(last_known, contents.switches, needed)
    if contents.switches:
        ledger.update(last_known.known())
    switches, arcs = last_known.parts()
    links = (link_between(*arc) for arc in arcs)
    servers = (server.name for server in topology.declared.servers)
    ledger.closed = contents.drained & {*switches, *links, *servers}
    ledger.number_after(contents.last_instance)
    ledger.timeline.put({})  # kept up from now on, so that no call has to wait for it
    await _recall_history(core, contents)
    for ended in contents.expired:
        core.archive.inherit(ended)
    changed = await adopt(core, contents.records)
    core.faults.recall(core.view.records.values())
    core.circuits.last_serial = contents.last_serial
    if contents.prices:
        prices.restore(core.engine, contents.prices, core.view.tenants)
    topology.settling = True
    core.journal = journal = Journal(core, commit, contents.values, contents.last_instance)
    journal.write(changed, retry=True)
    core.loop.every(_CATCH_UP_S, journal.catch_up)
    core.loop.every(0, journal.keep_history)
    if contents.records:
        log.info("restored %d requests", len(contents.records))
    return journal


async def _recall_history(core: Core, contents: Contents) -> None:
    history = core.history
    history.restore(contents.stories, (record.id for record in contents.records))
    async for record in core.loop.paced(contents.records):
        # Format 1 has no history, and a crash may come between an admission and its event.
        story = history.story(record.id, record.name, record.tenant)
        if not story.events or story.events[-1].time < record.created_at - 0.001:
            narrate(history, "admitted", None, record, time=record.created_at)
    history.add(f"{NETWORK}controller", "controller_started", "the controller has started")
    core.ids.recall((ended.id, ended) for ended in contents.expired)
    core.ids.recall(history.stories.items())


async def settle(core: Core, contents: Contents, found: bool = False) -> None:
    """Delay placements until the stored and declared parts are up, or their timeouts pass.

    With `found`, the caller knows that the network is all there.
    """
    topology, declared, stored = core.topology, core.topology.declared, contents.switches

    async def wait(condition: Callable[[], bool], patience_s: float) -> None:
        """Patience starts again as long as more is found, since a large network takes long."""
        missing = len(topology.missing())
        while not await core.loop.until(condition, patience_s):
            before, missing = missing, len(topology.missing())
            if missing >= before:
                return

    # What the store has never seen is expected too, since the file says that it is there.
    seen = {
        (n, far) for n, switch in stored.items() for far in (*switch["links"], *switch["hosts"])
    }
    switches = [n for n in topology.switches if n in stored]
    switches += [s.name for s in declared.switches if s.name not in stored]
    arcs = list(filter(topology.cable_is_up, topology.wiring.ports))
    arcs += [(k.a, k.b) for k in declared.links if (k.a, k.b) not in seen]
    hosts = list(filter(topology.host_is_up, topology.wiring.hosts))
    hosts += [h.name for h in declared.hosts if (h.switch, h.name) not in seen]
    silent = {n for s in stored.values() for n, server in s["servers"].items() if not server["up"]}
    servers = [server for server in declared.servers if server.name not in silent]

    def unheard() -> list[tuple[str, str]]:
        return [a for a in arcs if not (topology.cable_is_up(a) or a in topology.forgotten)]

    if contents.records and not found:
        await wait(lambda: all(map(topology.switch_is_up, switches)), _SWITCHES_S)
        await wait(lambda: all(map(topology.server_is_up, servers)), _SERVERS_S)
        await wait(lambda: not unheard() and all(map(topology.host_is_up, hosts)), _DISCOVERY_S)
        for a, b in dict.fromkeys(tuple(sorted(arc)) for arc in unheard()):
            log.warning("link %s - %s is down", a, b)
    topology.settling = False
    topology.changed()
    core.settled.set(None)
