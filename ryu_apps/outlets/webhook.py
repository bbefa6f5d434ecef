"""Posts each event to a URL, in order. Only a native thread waits for the receiver."""

import logging
from collections import deque
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

import requests
from pydantic_core import to_json

from ryu_apps.core.backoff import Backoff
from ryu_apps.core.loop import Future, Loop
from ryu_apps.outlets.lines import InThread

log = logging.getLogger(__name__)

#: With more events waiting than this, the oldest is dropped.
MOST_WAITING = 10_000
_ANSWER_S = 10
#: Any other refusal would come again, and the event would hold up all those behind it.
_WORTH_A_RETRY = 408, 429
#: A longer reply is left unread, at the cost of a new connection.
_LONGEST_REPLY = 65_536


class Webhook:
    """An event is posted until it is taken, so one whose reply is lost arrives twice."""

    def __init__(self, url: str, loop: Loop, in_thread: InThread) -> None:
        self._url, self._loop, self._in_thread = url, loop, in_thread
        self._session = requests.Session()
        self._waiting: deque[bytes] = deque()
        self._grown: Future[None] = Future()
        self._backoff = Backoff(loop.steady)
        self._busy = False
        self._trouble: str | None = None
        self.dropped = 0
        loop.every(0, self._post_next)

    def add(self, event: Mapping[str, Any]) -> None:
        """Have an event posted after those before it."""
        self._waiting.append(to_json(event))
        if len(self._waiting) > MOST_WAITING:
            self._waiting.popleft()
            self.dropped += 1
        self._grown.set(None)

    async def finish(self) -> None:
        """Wait until every event has gone out."""
        await self._loop.until(lambda: not (self._waiting or self._busy), float("inf"))

    async def _post_next(self) -> None:
        if not self._waiting:
            self._grown = Future()
            await self._grown
        body, self._busy = self._waiting.popleft(), True
        status, words = await self._in_thread(self._post, body)
        while status is None or status >= 500 or status in _WORTH_A_RETRY:
            self._complain(f"{words}; still trying")
            self._backoff.note(self)
            await self._loop.sleep(self._backoff.wait_s(self))
            status, words = await self._in_thread(self._post, body)
        self._backoff.clear()
        self._busy = False
        if status < 300:
            self._trouble = None
        else:
            self.dropped += 1
            self._complain(f"{words}, so events are dropped")

    def _post(self, body: bytes) -> tuple[int | None, str]:
        """The status, if there is an answer, and what happened in words."""
        try:
            with self._session.post(
                self._url,
                data=body,
                headers={"Content-Type": "application/json"},
                timeout=_ANSWER_S,
                allow_redirects=False,
                stream=True,
            ) as reply:
                length = reply.headers.get(
                    "Content-Length", "0" if reply.status_code == 204 else ""
                )
                if length.isdecimal() and int(length) <= _LONGEST_REPLY:
                    reply.raw.drain_conn()
                return reply.status_code, f"answered {reply.status_code}"
        except requests.Timeout:
            return None, f"gave no answer within {_ANSWER_S} s"
        except requests.exceptions.SSLError:
            return None, "cannot be trusted; name its authority in REQUESTS_CA_BUNDLE"
        except (OSError, ValueError):
            return None, "cannot be reached"

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:  # the rest of the URL is often a secret
            log.warning("the webhook at %s %s", urlsplit(self._url).hostname, trouble)
        self._trouble = trouble
