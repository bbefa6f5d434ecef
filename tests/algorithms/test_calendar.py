"""Time in the ledger, against a calendar that works by brute force."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from algorithms import timeline
from algorithms.availability import Openings, longest_stay
from algorithms.engine import Engine
from algorithms.settings import Settings
from netmodel.decision import Reason
from netmodel.functions import Function
from netmodel.generators import with_functions, with_servers
from netmodel.placement import Placement
from netmodel.window import Window
from tests.oracles.calendar import Calendar
from tests.oracles.networks import demand_of, network_of, random_demand, random_network


def test_a_timeline_of_many_pages_has_the_peaks_of_a_table(monkeypatch):
    monkeypatch.setattr(timeline, "_ROWS", 8)
    monkeypatch.setattr(timeline, "_ROWS_PER_SLOT", 4)
    rng, line, spans, copies = random.Random(0), timeline.Timeline(3), {}, []

    def table():
        levels = np.zeros((200, 3), dtype=int)
        for (start, end), amounts in spans.values():
            levels[start:end, list(amounts)] += list(amounts.values())
        return levels

    for step in range(1500):
        key, start = rng.randrange(120), rng.randrange(190)
        if rng.random() < (0.3 if step < 1000 else 0.9):
            spans.pop(key, None)
            line.put({key: None})
        else:
            amounts = {slot: rng.randint(1, 9) for slot in rng.sample(range(3), rng.randint(1, 3))}
            spans[key] = Window(start, rng.randint(start + 1, min(start + 40, 199))), amounts
            line.put({key: timeline.steps_of({}, [spans[key]])})
        end, levels = rng.randint(start + 1, 200), table()
        assert line.peaks(Window(start, end)).tolist() == levels[start:end].max(axis=0).tolist()
        if step % 100 == 0:
            copies.append((line.copy(), levels))
            above = np.zeros_like(levels, dtype=bool)
            for slot, since, until in line.above(np.full(3, 12)).tolist():
                above[since // 1000 : until // 1000, slot] = True
            assert (above == (levels > 12)).all()
    for copy, levels in copies:
        assert copy.peaks(Window(50, 150)).tolist() == levels[50:150].max(axis=0).tolist()


def window_from(rng, now):
    start = rng.choice([None, now + rng.randint(1, 40)])
    return Window.of(now, start, rng.choice([None, *[rng.randint(1, 25)] * 6]))


def pass_time(engine, calendar, demands, now):
    """End what is over, and start what is due. A start must find the room that it was promised."""
    for demand in [d for d in demands.values() if d.window.end <= now]:
        engine.release(demand.id)
        del demands[demand.id], calendar.booked[demand.id]
    for demand in [d for d in demands.values() if -math.inf < d.window.start <= now]:
        started = demands[demand.id] = demand.during(Window(end=demand.window.end))
        assert engine.book(started, engine.ledger.reserved[demand.id]) is None


@pytest.mark.parametrize("seed", range(12))
def test_no_resource_is_overbooked_at_any_instant(seed):
    rng = random.Random(seed)
    network = with_functions(
        with_servers(random_network(rng, 6, rng.choice(["full", "shared"])), 2, seed, (400, 700)),
        [Function(name="f", mhz=150, max_mbps=15)],
    )
    entries = ("own", "shared")[seed % 2]
    engine = Engine(network, Settings(policy=("priced", "shortest")[seed % 3 > 0], entries=entries))
    calendar, demands, codes = Calendar(network), {}, set()
    for number in range(250):
        pass_time(engine, calendar, demands, now := number // 3)
        demand = random_demand(
            rng, network, f"r{number}", reverse=0.3, window=window_from(rng, now)
        )
        if rng.random() < 0.3:
            shared = not demand.window.ahead and rng.random() < 0.6
            demand = replace(demand, chain=(network.catalogue["f"],), shared=shared)
        if isinstance(outcome := engine.admit(demand), Placement):
            demands[demand.id] = demand
        else:
            codes.add(outcome.code)
        if demands and rng.random() < 0.15:
            engine.release(gone := rng.choice(list(demands)))
            del demands[gone]
        calendar.booked = {r: (d.window, engine.ledger.booking(r)) for r, d in demands.items()}
        assert not calendar.overbooked(now)
    assert engine.ledger.reserved and codes & {"bandwidth", "tcam"}
    for request_id in demands:
        engine.release(request_id)
    assert (engine.ledger.room(Window(1, math.inf)) == engine.ledger.capacity).all()


@pytest.mark.parametrize("seed", range(8))
def test_what_is_offered_fits_and_slightly_more_does_not(seed):
    rng = random.Random(seed)
    network = random_network(rng, 6, rng.choice(["full", "shared"]), tcam=(6, 30), mbps=(10, 30))
    engine = Engine(network, Settings(policy="shortest"))
    calendar, demands, later = Calendar(network), {}, 0
    for number in range(150):
        pass_time(engine, calendar, demands, now := number // 6)
        a, b = (switch.name for switch in rng.sample(network.switches, 2))
        window = window_from(rng, now)
        demand = demand_of(a, [b], rng.randint(2, 14), f"r{number}", window=window)
        start, openings = max(now, window.start), Openings(engine.ledger, engine.settings)
        most = openings.most_kbps(demand, 10**9)
        assert most == calendar.widest(a, b, start, window.end)
        assert not most or isinstance(engine.preview(replace(demand, kbps=most)), Placement)
        assert isinstance(engine.preview(replace(demand, kbps=most + 1)), Reason)
        duration = window.end - start
        earliest = openings.earliest_start(demand, now, duration if duration < math.inf else None)
        assert earliest == calendar.earliest(a, b, demand.kbps, start, duration)
        later += bool(earliest and earliest > start)
        outcome = engine.admit(demand)
        assert isinstance(outcome, Placement) == (demand.kbps <= most)
        if isinstance(outcome, Placement):
            demands[demand.id], calendar.booked[demand.id] = demand, (window, outcome)
    assert later


def test_windows_that_only_touch_share_a_link_and_an_endless_request_cannot_have_it():
    engine = Engine(network_of(("a", "b", 10)))
    for name, window in (
        ("first", Window(10, 20)),
        ("second", Window(20, 30)),
        ("now", Window(end=10)),
    ):
        assert isinstance(engine.admit(demand_of("a", "b", 10, name, window=window)), Placement)
    engine.release("now")
    endless = demand_of("a", "b", 1)
    assert "at the busiest time of its window" in engine.admit(endless).message
    assert engine.admit(endless.during(Window(end=10.001))).code == "bandwidth"
    fits = Openings(engine.ledger, engine.settings).fits
    assert longest_stay(endless, 0, fits).window == Window(end=10)
    assert longest_stay(endless, 10, fits) is None


def test_the_earliest_start_allows_for_a_way_back_on_a_shared_link():
    engine = Engine(network_of(("a", "b", 10), duplex="shared"))
    engine.admit(demand_of("a", "b", 3, "first", window=Window(end=5)))
    both_ways = demand_of("a", "b", 4, reverse_kbps=4000)
    assert Openings(engine.ledger, engine.settings).earliest_start(both_ways, 0, 60) == 5


def test_a_copy_about_one_request_has_all_the_room_taken_and_changes_nothing_else():
    engine = Engine(network_of(("a", "b", 10)))
    for name, start in ("first", 10), ("second", 12), ("third", 14):
        engine.admit(demand_of("a", "b", 3, name, window=Window(start, 20)))
    copy, wanted = engine.ledger.copy(about=["third"]), demand_of("a", "b", 1)
    assert Openings(copy, engine.settings).most_kbps(wanted, 10**6) == 1000
    copy.release("third")
    assert Openings(copy, engine.settings).most_kbps(wanted, 10**6) == 4000
    assert Openings(engine.ledger, engine.settings).most_kbps(wanted, 10**6) == 1000
