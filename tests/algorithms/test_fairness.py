"""Max-min fair shares, against their definition."""

import random

import pytest

from algorithms.fairness import fair_shares


@pytest.mark.parametrize("seed", range(5))
def test_each_share_is_all_that_is_wanted_or_the_largest_on_a_limit_that_is_used_up(seed):
    rng = random.Random(seed)
    for _ in range(40):
        room = {limit: rng.choice([-5, 0, 10, 100, 1e6]) for limit in range(rng.randint(1, 8))}
        wants = [rng.choice([0, 1, 7, rng.uniform(0, 99), 1e11]) for _ in range(rng.randint(0, 20))]
        draws = [
            {limit: rng.choice([0.5, 1, 2]) for limit in room if rng.random() < 0.3} for _ in wants
        ]
        rows = list(zip(fair_shares(wants, draws, room), wants, draws, strict=True))
        largest_on_full = {}
        for limit, size in room.items():
            users = [(share, draw[limit]) for share, _, draw in rows if limit in draw]
            left = max(0, size) - sum(share * factor for share, factor in users)
            assert left > -1e-3
            if users and left < 1e-3:
                largest_on_full[limit] = max(users)[0]
        for share, want, draw in rows:
            held_back = any(share > largest_on_full.get(limit, 1e99) - 1e-3 for limit in draw)
            assert 0 <= share <= want and (share == pytest.approx(want) or held_back)
