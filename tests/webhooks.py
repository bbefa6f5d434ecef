"""A receiver of webhooks on loopback."""

import json

from tests.servers import LoopbackServer, QuietHandler


class Inbox(LoopbackServer):
    """It answers with each of `statuses` in turn, and after those it takes the `events`."""

    def __init__(self):
        super().__init__(_Handler)
        self.url += "/secret"
        self.statuses, self.events = [], []

    def handle_error(self, *_):
        """A controller that is killed hangs up."""


class _Handler(QuietHandler):
    def do_POST(self):
        event = json.loads(self.read_body())
        status = self.server.statuses.pop(0) if self.server.statuses else 204
        if status == 204:
            self.server.events.append(event)
        self.send_response_only(status)
        self.send_header("Content-Length", "0")
        self.send_header("Location", "/elsewhere")
        self.end_headers()
