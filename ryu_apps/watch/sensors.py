"""Starts all that watches the wire."""

from collections.abc import Callable

from ryu_apps.core.core import Core
from ryu_apps.watch.links import LinkMeasures
from ryu_apps.watch.load import Load
from ryu_apps.watch.probes import Prober
from ryu_apps.watch.shadows import Shadows


class Sensors:
    """Make it once the store has been read, and before any switch is served."""

    def __init__(self, core: Core, load: Load, cpu_s: Callable[[], float]) -> None:
        prober = Prober(core.installer, cpu_s)
        LinkMeasures(core.installer, prober, load)
        self.shadows = Shadows(core)
