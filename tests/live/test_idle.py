"""Borrowers, transfers, batches and moves, with real packets and as a user asks for them."""

import json
import time
from contextlib import ExitStack

import pytest

from tests.live import lending
from tests.live.streams import Stream, lossless
from tests.waiting import wait_for

NETWORK = lending.line()
NETWORK["switches"].append({"name": "s4"})
NETWORK["links"] += [{"a": "s4", "b": end, "mbps": 1} for end in ("s1", "s2")]
DIRECT, DETOUR = [["s1", "s2"]], [["s1", "s4"], ["s4", "s2"]]
pytestmark = pytest.mark.lab(NETWORK, "--revert-s=1")


def test_a_lender_that_wakes_loses_nothing_to_a_flood_that_had_its_room(bed):
    lender = lending.admit(bed, "h1", "h3", 0, "udp", mbps=7)
    borrower = lending.admit(bed, "h2", "h3", 1, "udp", mbps=2, peak_mbps=50)

    def allowed_mbps():
        return bed.client.request(borrower["id"])["allowed_mbps"]

    with ExitStack() as stack:
        lending.udp(stack, bed, borrower, 12, 30)
        wait_for(lambda: allowed_mbps() > 9)
        assert bed.metric("lent_mbps") > 7
        sender, receiver = lending.udp(stack, bed, lender, 7, 2)
        wait_for(lambda: allowed_mbps() < 4)
        assert sender.finish() == receiver.finish().distinct


def test_a_transfer_runs_ahead_of_its_booking_and_finishes(bed):
    terms = "--id=t --megabytes=1.5 --deadline=+60 --reverse-mbps=1 --protocol=tcp --dst-port=5001"
    assert "t: active" in bed.sluice("request", "add", "h1", "h3", *terms.split())
    with lending.connect(bed, bed.client.request("t"), megabytes=1.5) as connection:
        assert connection.finish().bytes == 1_500_000
    assert connection.ended < bed.client.request("t")["expires_at"] - 20
    wait_for(lambda: bed.client.request("t")["finished"])
    assert "1.5 MB (100%), finished" in bed.sluice("request", "show", "t")


def test_a_request_leaves_for_a_path_and_comes_home_without_loss(bed):
    bed.admit({"id": "a", "source": "h1", "destinations": ["h2"], "mbps": 0.5})
    with lossless(bed, [Stream("h1", ["h2"])]):
        bed.sluice("request", "set", "a", "--path=s1,s4,s2")
        assert bed.client.request("a")["links"] == DETOUR
        assert json.loads(bed.sluice("optimize", "--json"))["moved"] == []
        bed.client.amend("a", {"path": None})
        wait_for(lambda: bed.client.request("a")["links"] == DIRECT)


def test_an_atomic_batch_is_all_or_nothing(bed, tmp_path):
    rows = ["id,source,destinations,mbps,megabytes,deadline", "a,h1,h3,8,,"]
    rows.append(f"b,h2,h3,,30,{time.time() + 60}")
    (file := tmp_path / "batch.csv").write_text("\n".join(rows))
    assert "its batch is atomic" in bed.sluice(
        "request", "add", "--file", file, "--atomic", status=3
    )
    bed.assert_empty()
