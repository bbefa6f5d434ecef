"""The model network, with a controller that watches the wire."""

from collections import Counter

from flowrules.rules import Flow
from flowrules.trace import Tracer, sample
from ryu_apps.core.channel import Counters
from ryu_apps.observe.doctor import Doctor
from tests.simulation.scene import Scene

DIRECT, DETOUR = [("s1", "s3")], [("s1", "s2"), ("s2", "s3")]
_STEP_S = 0.05


class Watched(Scene):
    """`prepare` is given the network before the controller first sees it."""

    watched = True
    #: How often switches bring their flows' counters up to date, and whether each at its own time.
    lag_s, out_of_step = 0.5, True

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

    def faults(self, name):
        return dict(self.core.faults.of(name))

    def fault_events(self, name):
        events = self.core.history.stories[name].events
        return [(event.kind, event.code) for event in events if event.kind.startswith("fault")]

    def stream(self, name, per_s=lambda: 500, allowed_per_s=10**9, passed_on=1):
        """Send a request's packets from now on. As in Open vSwitch, only meters count at once.

        Each function passes a share of them on.
        """
        record, unshown = self.core.view.records[name], Counter()
        place = self.wiring.hosts[record.demand.source.name]
        packet = sample(record.circuit.traffic, place.port)

        instances = dict.fromkeys(record.placement.route.instances, ())

        def tables(switch):
            return self.switches[switch].rules.values()

        def send():
            tracer = Tracer(tables, self.wiring, instances=instances)
            hops = tracer.walk(place.switch, packet).hops
            coming = {place.switch: round(per_s() * _STEP_S)}
            for hop, flow in zip(hops, tracer.met, strict=True):
                switch, packets = self.switches[hop["switch"]], coming[hop["switch"]]
                if isinstance(flow, Flow):
                    unshown[flow.key] += packets
                if flow and flow.meter:
                    dropped = max(0, packets - round(allowed_per_s * _STEP_S))
                    old = switch.counters.get(flow.meter, Counters())
                    new = Counters(old.packets + packets, 0, old.dropped_packets + dropped)
                    switch.counters[flow.meter], packets = new, packets - dropped
                if any(" on " in to for to in hop["to"]):
                    coming[switch.name] = round(packets * passed_on)
                for far in sorted(self.switches.keys() & hop["to"]):
                    cable = self.cables[switch.name, self.wiring.ports[switch.name, far]]
                    loss = cable.loss + cable.data_loss
                    coming[far] = sum(self.rng.random() >= loss for _ in range(packets))
            self.clock.after(_STEP_S, send)

        def show(switch):
            for key in [key for key in unshown if key[0] == switch.name]:
                switch.packets[key] += unshown.pop(key)
            self.clock.after(self.lag_s, show, switch)

        send()
        for switch in self.switches.values():
            self.clock.after(self.rng.random() * self.lag_s * self.out_of_step, show, switch)

    def link(self, a="s1", b="s3"):
        """A link as the ledger routes on it."""
        (link,) = (k for k in self.core.view.ledger.network.links if {k.a, k.b} == {a, b})
        return link

    def findings(self):
        """The doctor's messages, by code."""
        doctor = Doctor(self.process.installer, "", [self.process.sensors.shadows.check_again])
        self.wait(doctor.examine())
        return {finding.code: finding.message for finding in doctor.findings()}
