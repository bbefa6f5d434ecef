"""The real recorder on a model network, across its restarts."""

import json

from algorithms.settings import Settings
from ryu_apps.outlets.lines import Lines
from ryu_apps.outlets.record import Recorder
from tests.simulation.world import HOLD_DOWN_S


async def _at_once(function, *args):
    return function(*args)


class Recording:
    """Mixed into a world, it does what `--record` does."""

    def __init__(self, path, *args, **options):
        self.path = path
        super().__init__(*args, **options)

    def start(self):
        before = self.latest
        super().start()
        if (process := self.latest) is not before:
            self.lines = Lines(self.path, process, _at_once, self.time)
            recorder = self.recorder = Recorder(process.core, self.lines, HOLD_DOWN_S)
            recorder.note_setup(self.settings or Settings(), self.tenants)
            process.started.then(lambda: setattr(process.admission, "on_call", recorder.note_call))

    def recorded(self):
        """Write what a clean stop would. Gives the lines of the current file."""
        self.wait(self.recorder.finish())
        return [json.loads(line) for line in self.path.read_text().splitlines()]

    def rotate(self, name):
        self.wait(self.lines.flush())
        return self.path.rename(self.path.with_name(name))
