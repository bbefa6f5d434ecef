"""The record's file and the webhook, when what is behind them fails."""

import json
import logging
import resource
from contextlib import contextmanager

from ryu_apps.outlets import lines, webhook
from ryu_apps.paper.edges import VirtualLoop
from tests.webhooks import Inbox


async def at_once(function, *args):
    return function(*args)


def let_pass(loop, seconds):
    async def wait():
        await loop.sleep(seconds)

    loop.run(wait())


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_whole_lines_and_a_count_of_those_that_are_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "MOST_WAITING_BYTES", 40)
    loop, path = VirtualLoop(), tmp_path / "record"
    path.write_text('{"cut sho')
    record = lines.Lines(path, loop, at_once, lambda: 7)
    with files_limited_to(25):
        for n in range(8):
            record.add({"n": n})
        let_pass(loop, 5)
        meanwhile = path.read_text()
    let_pass(loop, 5)
    assert meanwhile == '{"cut sho' and record.lost == 3
    assert list(map(json.loads, path.read_text().splitlines()[1:])) == [
        *({"n": n} for n in range(5)),
        {"time": 7, "kind": "lost", "lines": 3},
    ]


def test_a_webhook_keeps_the_newest_events_and_gives_up_only_on_a_refusal(monkeypatch, caplog):
    monkeypatch.setattr(webhook, "MOST_WAITING", 4)
    monkeypatch.setattr(webhook, "log", logging.getLogger("heard"))
    loop = VirtualLoop()
    with Inbox() as inbox:
        hook = webhook.Webhook(inbox.url, loop, at_once)
        inbox.statuses += [500, 408, 503, 204, 302, 400]
        for n in range(7):
            hook.add({"n": n})
        loop.run(hook.finish())
    assert (inbox.events, hook.dropped) == ([{"n": 3}, {"n": 6}], 5)
    assert "answered 400" in caplog.text and "secret" not in caplog.text
