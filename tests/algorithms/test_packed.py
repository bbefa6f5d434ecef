import pickle
import random

import numpy as np

from algorithms import timeline
from algorithms.engine import Engine
from algorithms.ledger import Ledger
from algorithms.packed import Packed, give_back, take
from algorithms.routing.experience import Typical
from algorithms.routing.prices import Prices
from netmodel.window import Window
from tests.oracles.networks import demand_of, network_of


def charges(count, slots=6):
    rng = random.Random(0)
    for _ in range(count):
        yield {slot: rng.randint(0, 9) for slot in rng.sample(range(slots), rng.randint(0, 4))}


def test_a_packed_charge_is_taken_whole_or_not_at_all():
    seen = set()
    for charge in charges(200):
        free, packed = [3, 5, 7, 9, 0, 8], Packed.of(charge)
        assert list(packed.items()) == list(charge.items()) and packed == charge
        residual, fits = np.array(free), all(n <= free[slot] for slot, n in charge.items())
        assert take(residual, packed.rows) == fits
        assert residual.tolist() == [n - fits * charge.get(slot, 0) for slot, n in enumerate(free)]
        if fits:
            give_back(residual, packed.rows)
        assert residual.tolist() == free
        seen.add(fits)
    assert seen == {True, False}


def test_a_placement_is_charged_by_the_slots_of_whichever_ledger_has_it():
    links = ("a", "b", 10), ("b", "c", 10)
    placement = Engine(network_of(*links)).admit(demand_of("a", "b", 4))
    other = Ledger(network_of(*links[::-1]))
    for held in placement, pickle.loads(pickle.dumps(placement)):
        assert other.book(demand_of("a", "b", 4), held) is None
        assert {r: other.usage(*r)[0] for r in other.slots if other.usage(*r)[0]} == held.footprint


def test_the_steps_of_an_ending_are_those_of_the_general_case():
    for charge in charges(50):
        for end in timeline.PAST, 0.0, 12.345, np.inf:
            general = timeline.steps_of(charge, [(Window(end=end), charge)])
            assert timeline.ending(end, charge).tolist() == general.tolist()


def test_the_kernels_of_prices_equal_plain_sums():
    ledger = Ledger(network_of(("a", "b", 0.02), ("b", "c", 0.02), tcam=dict.fromkeys("abc", 20)))
    prices, means, costs = Prices(ledger, {}, (), {}, None), {}, set()
    for charge in charges(100, slots=7):
        ledger.residual[:] = [20 - 2 * charge.get(slot, 0) for slot in range(7)]
        prices.record(ledger.residual, charge, 1.0, 1.0)
        for kind in "link", "table":
            if total := sum(n for slot, n in charge.items() if ledger.resources[slot][0] == kind):
                means.setdefault(kind, Typical()).add(total)
        assert prices.amounts() == means
        prices.rescale(1)
        prices.weights(ledger)
        asking, scarce = prices.quoted(ledger.residual)
        cost = sum(asking[slot] * n for slot, n in charge.items()) if scarce & charge.keys() else 0
        assert prices.cost_if_scarce(charge) == cost
        costs.add(cost > 0)
    assert costs == {True, False}
