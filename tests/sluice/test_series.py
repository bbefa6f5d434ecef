"""Requests that repeat by the clock of a zone, and the labels that name them."""

from datetime import date

import pytest
import typer

from netmodel.errors import SluiceError
from netmodel.files.requests import read_requests
from netmodel.labels import has_labels
from netmodel.request import Request
from netmodel.window import spell_time
from sluice.cli.schedule import Schedule

NIGHTLY = {"id": "n", "source": "h1", "destinations": ["h2"], "mbps": 1, "duration_s": 600}


def turns(start, zone="Europe/Berlin", repeat="daily", times=3, until=None):
    return Schedule(start, None, zone, repeat, times, until).requests(NIGHTLY)


def starts(*flags, **more):
    return [spell_time(request.start_at)[5:16] for request in turns(*flags, **more)]


@pytest.mark.parametrize(
    ("start", "zone", "in_utc"),
    [
        # In Berlin, 02:00 does not come on 31 March 2030, and comes twice on 27 October.
        ("2030-03-30T02:00", "Europe/Berlin", ["03-30T01:00", "03-31T01:00", "04-01T00:00"]),
        ("2030-03-31T02:30", "Europe/Berlin", ["03-31T01:30", "04-01T00:30", "04-02T00:30"]),
        ("2030-10-26T02:00", "Europe/Berlin", ["10-26T00:00", "10-27T00:00", "10-28T01:00"]),
        ("2030-03-09T09:00:00Z", "America/New_York", ["03-09T09:00", "03-10T08:00", "03-11T08:00"]),
        ("2030-03-30T01:00:00Z", None, ["03-30T01:00", "03-31T01:00", "04-01T01:00"]),
    ],
)
def test_each_day_has_one_turn_across_a_change_of_the_clock(start, zone, in_utc):
    assert starts(start, zone) == in_utc


def test_hours_are_real_ones_and_weekdays_leave_out_the_weekend():
    assert starts("2030-10-27T01:30", repeat="hourly") == [
        "10-26T23:30",
        "10-27T00:30",
        "10-27T01:30",
    ]
    week = turns("2030-03-29T09:00", repeat="weekdays", times=None, until=date(2030, 4, 2))
    assert [request.id for request in week] == ["n-2030-03-29", "n-2030-04-01", "n-2030-04-02"]
    assert all(has_labels(request.labels, ["series=n", "series"]) for request in week)


def test_a_transfers_deadline_follows_the_clock_too():
    fields = {"id": "n", "source": "h1", "destinations": ["h2"], "megabytes": 5}
    schedule = Schedule("2030-03-29T22:00", "06:00", "Europe/Berlin", "daily", 3, None)
    hours = [(turn.deadline - turn.start_at) / 3600 for turn in schedule.requests(fields)]
    assert hours == [8, 7, 8]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"zone": "Europe/Berln"}, "Europe/Berlin"),
        ({"zone": "../etc"}, "unknown time zone"),
        ({"zone": None}, "needs its zone"),
        ({"times": 10**9}, "at most 10,000"),
        ({"until": date(2001, 1, 1)}, "before the first turn"),
    ],
)
def test_a_series_that_makes_no_sense_is_refused(flags, words):
    with pytest.raises((SluiceError, typer.BadParameter), match=words):
        turns("02:00", **flags)


@pytest.mark.parametrize(
    "text",
    [
        "source,destinations,mbps,labels\nh1,h2,1,Team=a b; year=2030\n",
        "source,destinations,mbps,labels.Team,Label.year,label\nh1,h2,1,a b,2030,mine\n",
        "- {source: h1, destinations: [h2], mbps: 1, labels: {Team: a b, year: 2030}}\n",
        '{"source": "h1", "destinations": ["h2"], "mbps": 1, '
        '"labels": {"Team": "a b", "year": 2030}}',
    ],
)
def test_labels_are_read_from_any_file_and_leave_a_request_hashable(tmp_path, text):
    (file := tmp_path / "requests").write_text(text)
    ((_, request),) = read_requests(file, Request)
    assert request.labels == {"Team": "a b", "year": "2030"}
    assert request in {Request.parse(request.model_dump())}
