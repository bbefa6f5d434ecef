"""Borrowers, transfers and moves, in the simulator."""

import random
from itertools import pairwise

import pytest
from pytest import approx

from sluice import Settings, SluiceError, simulate, upper_bound
from sluice.simulator import to_demands
from tests.oracles.networks import network_of
from tests.sluice.test_priorities import LINK, TRIANGLE, asked

BOOKED = 8 * 1.03 * 1.12


def transfer(name, megabytes, deadline, **terms):
    ends = {"source": "a", "destinations": ["b"]}
    return {"id": name, **ends, "megabytes": megabytes, "deadline": deadline, **terms}


def test_a_borrower_sends_what_the_others_leave():
    requests = [asked("rigid", 4, slots=50), asked("borrower", 1, peak_mbps=20, slots=100)]
    sent = {d["id"]: d["sent_megabytes"] for d in simulate(LINK, requests).decisions()}
    assert sent == approx({"rigid": 4 * 50 / 8, "borrower": (5.8 + 9.8) * 50 / 8}, rel=0.02)


def test_a_sender_that_is_on_for_a_third_of_the_time_sends_a_third():
    run = simulate(LINK, [asked("a", 8, slots=9000, on_slots=5, off_slots=10)])
    assert run.sent_megabytes == approx(3000, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_transfers_on_one_link_are_admitted_if_all_can_end_in_time(seed):
    """All arrive at once, so they can if no deadline has more due than the link passes by then.

    The link is so fast that the rate which keeps each TCP going does not matter.
    """
    rng, admitted, expected = random.Random(seed), [], []
    requests = [transfer(f"t{n}", 1000 * rng.randint(1, 30), rng.randint(5, 99)) for n in range(14)]
    for request in requests:
        trial = [*admitted, request]
        fits = all(
            BOOKED * sum(r["megabytes"] for r in trial if r["deadline"] <= due) <= 10_000 * due
            for due in (r["deadline"] for r in trial)
        )
        admitted, expected = trial if fits else admitted, [*expected, fits]
    run = simulate(network_of(("a", "b", 10_000)), requests, Settings(policy="shortest"))
    assert [d["state"] != "rejected" for d in run.decisions()] == expected
    assert not run.late() and run.sent_megabytes == approx(sum(r["megabytes"] for r in admitted))


@pytest.mark.parametrize("seed", range(3))
def test_no_transfer_is_late_among_arrivals_of_every_kind(seed):
    rng, requests = random.Random(seed), []
    for n in range(80):
        slot, stay = 2 * n, rng.randint(2, 60)
        kinds = [
            transfer(f"r{n}", rng.uniform(0.05, 0.8) * stay, slot + stay),
            transfer(f"r{n}", rng.uniform(0.05, 0.8) * stay, slot + 9 + stay, start_at=slot + 9),
            asked(f"r{n}", rng.randint(1, 5), slots=stay),
            asked(f"r{n}", 1, peak_mbps=9, slots=stay),
        ]
        requests.append(rng.choice(kinds) | {"slot": slot})
    run = simulate(TRIANGLE, requests, Settings(revert_s=3))
    assert not run.late() and 20 < run.admitted < 80 and (run.peak <= run.ledger.capacity).all()


def test_a_request_comes_home_only_if_the_simulation_is_told_to():
    requests = [asked("brief", 8, slots=5), asked("long", 8, slots=50), asked("last", 1, slot=40)]
    plain, homing = (simulate(TRIANGLE, requests, Settings(revert_s=s)) for s in (None, 10))
    assert (plain.moves, homing.moves) == (0, 1)
    _, moved, _ = homing.decisions()
    assert [tuple(link) for link in moved["links"]] == [("a", "b")]
    assert [tuple(link) for link in moved["earlier_routes"][0]["links"]] == list(pairwise("acb"))


def test_the_bound_refuses_transfers():
    with pytest.raises(SluiceError, match="transfer"):
        upper_bound(LINK, to_demands(LINK, [transfer("t", 1, 9)]), Settings())
