"""A relay that makes Open vSwitch act like a switch with less to offer."""

import struct

from tests.live.relay import Relay

_ERROR, _FLOW_MOD, _GROUP_MOD, _MULTIPART_REPLY, _METER_MOD = 1, 14, 15, 19, 29
_GROUP_FEATURES, _METER_FEATURES = 8, 11
_OUT_OF_METERS, _OUT_OF_GROUPS, _NOT_PERMITTED = (12, 10), (6, 3), (5, 4)
_DELETE = 2
_MULTIPART_REQUEST, _MORE, _ALL = 18, 1, b"\xff" * 4
_DESCRIPTION, _METER, _METER_CONFIG, _TABLE_FEATURES = 0, 9, 10, 12


class StrictRelay(Relay):
    """Ids run from 1 to `meters` and `groups`. Rates go down to a multiple of `step_kbps`."""

    def __init__(self, controller, meters=None, groups=None, step_kbps=1):
        super().__init__(controller)
        self.meters, self.groups, self.step_kbps = meters, groups, step_kbps
        self.refuses_flows = False
        self.meter_mods = 0

    def meddle(self, channel, kind, xid, body):
        refusal = None
        if kind == _MULTIPART_REPLY and body[1] == _METER_FEATURES and self.meters is not None:
            return body[:8] + self.meters.to_bytes(4) + body[12:]
        if kind == _MULTIPART_REPLY and body[1] == _GROUP_FEATURES and self.groups is not None:
            return body[:16] + self.groups.to_bytes(4) * 4 + body[32:]
        if kind == _METER_MOD:
            self.meter_mods += 1
            if self.meters is not None and not 1 <= int.from_bytes(body[4:8]) <= self.meters:
                refusal = _OUT_OF_METERS
            elif body[1] != _DELETE:
                rounded = (n - n % self.step_kbps for n in struct.unpack_from("!II", body, 12))
                return body[:12] + struct.pack("!II", *rounded) + body[20:]
        elif kind == _GROUP_MOD and self.groups is not None:
            refusal = None if 1 <= int.from_bytes(body[4:8]) <= self.groups else _OUT_OF_GROUPS
        elif kind == _FLOW_MOD and self.refuses_flows:
            refusal = _NOT_PERMITTED
        if refusal:
            channel.send(channel.controller, struct.pack("!BBHIHH", 4, _ERROR, 12, xid, *refusal))
        return None if refusal else body


class TerseRelay(Relay):
    """Like the user-space switch BOFUSS, it cannot answer for one meter, or split a reply.

    `unanswerable` has the kind of each query that such a switch would have got wrong. The features
    of tables do not count, as they are long only on Open vSwitch, which has 254.
    """

    def __init__(self, controller):
        super().__init__(controller)
        self.unanswerable = []

    def meddle(self, channel, kind, xid, body):
        if kind == _MULTIPART_REPLY and body[1] == _DESCRIPTION:
            return body.replace(b"Open vSwitch", b"Other switch")
        split = kind == _MULTIPART_REPLY and body[3] & _MORE and body[1] != _TABLE_FEATURES
        of_meters = kind == _MULTIPART_REQUEST and body[1] in (_METER, _METER_CONFIG)
        if split or (of_meters and body[8:12] != _ALL):
            self.unanswerable.append(body[1])
        return body
