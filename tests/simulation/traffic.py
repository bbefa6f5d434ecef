"""Senders behind the meters of model switches, whose buckets fill at each edit as real ones do."""

import math
from collections import Counter

from flowrules.rules import Flow, Meter
from ryu_apps.core.channel import Counters

_FRAME_BYTES, _PAYLOAD_BYTES = 1442, 1400


class Traffic:
    """A sender is known by its UDP port. It offers `kbps[port]`, for `left_bytes[port]`."""

    def __init__(self, world, tick_s):
        self._world, self._tick_s, self._at = world, tick_s, world.clock.now
        self.kbps, self.left_bytes = {}, {}
        self.passed_kbit, self._tokens, self._unsent_kbit = Counter(), {}, Counter()
        self._tick()

    def edited(self, edit):
        if isinstance(edit.rule, Meter):
            self._tokens.pop(edit.rule.key, None)

    def meters(self):
        """The meter that each port's packets meet."""
        return {
            port: switch.rules[switch.name, "meter", rule.meter]
            for switch in self._world.switches.values()
            for rule in switch.rules.values()
            if isinstance(rule, Flow) and rule.meter and (port := dict(rule.match).get("udp_dst"))
        }

    def _tick(self):
        clock = self._world.clock
        meters = self.meters() if self.kbps else {}
        while self._at + self._tick_s <= clock.now:
            self._at += self._tick_s
            for port in meters.keys() & self.kbps.keys():
                self._offer(port, meters[port])
        clock.after(self._tick_s, self._tick)

    def _offer(self, port, meter):
        """Whole frames are offered, passed and dropped."""
        frame_kbit, due_kbit = _FRAME_BYTES / 125, self.kbps[port] * self._tick_s
        offered, self._unsent_kbit[port] = divmod(self._unsent_kbit[port] + due_kbit, frame_kbit)
        if port in self.left_bytes:
            offered = min(offered, max(0, math.ceil(self.left_bytes[port] / _PAYLOAD_BYTES)))
        tokens = self._tokens.get(meter.key, meter.burst_kbit) + meter.kbps * self._tick_s
        offered, passed = int(offered), int(min(offered, tokens // frame_kbit))
        self._tokens[meter.key] = min(tokens - passed * frame_kbit, meter.burst_kbit)
        self.passed_kbit[port] += passed * frame_kbit
        if port in self.left_bytes:
            self.left_bytes[port] -= passed * _PAYLOAD_BYTES
        dropped = offered - passed
        new = Counters(offered, offered * _FRAME_BYTES, dropped, dropped * _FRAME_BYTES)
        counters = self._world.switches[meter.switch].counters
        counters[meter.id] = Counters(*map(sum, zip(counters[meter.id], new, strict=True)))
