"""Starts all that watches the wire."""

from collections.abc import Callable

from ryu_apps.core.core import Core
from ryu_apps.watch.lateness import Lateness
from ryu_apps.watch.links import LinkMeasures
from ryu_apps.watch.load import Load
from ryu_apps.watch.losses import Losses
from ryu_apps.watch.lossy_links import LossyLinks
from ryu_apps.watch.probes import Prober
from ryu_apps.watch.shadows import Shadows
from ryu_apps.watch.users import Users


class Sensors:
    """Make it once the store has been read, and before any switch is served."""

    def __init__(self, core: Core, load: Load, cpu_s: Callable[[], float]) -> None:
        prober = Prober(core.installer, cpu_s)
        measures, users = LinkMeasures(core.installer, prober, load), Users(core)
        self.lossy_links = LossyLinks(core, prober, measures, load)
        self.losses = Losses(core, users, self.lossy_links)
        self.lateness = Lateness(core, users, prober, measures)
        self.shadows = Shadows(core)
