"""The model network, with a controller that watches the wire."""

from ryu_apps.observe.doctor import Doctor
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]


class Watched(Scene):
    """`prepare` is given the network before the controller first sees it."""

    watched = True

    def __init__(self, *args, prepare=lambda scene: None, **options):
        self._prepare = prepare
        super().__init__(*args, **options)

    def boot(self):
        self._prepare(self)
        return super().boot()

    def both_ways(self, a, b, **qualities):
        """Change the cable between two switches, given by their numbers."""
        for end in (f"s{a}", b), (f"s{b}", a):
            vars(self.cables[end]).update(qualities)

    def link(self, a="s1", b="s3"):
        """A link as the ledger routes on it."""
        (link,) = (k for k in self.core.view.ledger.network.links if {k.a, k.b} == {a, b})
        return link

    def findings(self):
        """The doctor's messages, by code."""
        doctor = Doctor(self.process.installer, "", [self.process.sensors.shadows.check_again])
        self.wait(doctor.examine())
        return {finding.code: finding.message for finding in doctor.findings()}
