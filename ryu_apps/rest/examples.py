"""The examples in the OpenAPI document."""

from typing import Any

from netmodel.amendment import Amendment
from netmodel.api import Batch, ErrorView, RequestFile, RequestView
from netmodel.fields import Model
from netmodel.request import Request

_UNICAST = {"id": "r1", "source": "h1", "destinations": ["h2"], "mbps": 10}
_MULTICAST = {"id": "tv", "source": "h1", "destinations": ["h2", "h3"], "mbps": 4}
_CHAIN = {
    "source": "h2",
    "destinations": ["h3"],
    "mbps": 5,
    "reverse_mbps": 1,
    "match": {"protocol": "tcp", "dst_port": 80},
    "chain": ["firewall"],
    "duration_s": 60,
}
_RESERVATION = {
    "source": "h3",
    "destinations": ["h2"],
    "mbps": 20,
    "start_at": "2100-01-31T09:00:00Z",
    "duration_s": 3600,
    "priority": 3,
    "avoid": {"links": [["s1", "s2"]]},
}
_TRANSFER = {
    "source": "h2",
    "destinations": ["h1"],
    "megabytes": 2000,
    "deadline": "2100-01-31T07:00:00Z",
    "match": {"protocol": "udp"},
}

#: A member of each collection that a path names.
NAMES = {
    "requests": "r1",
    "servers": "m1",
    "switches": "s1",
    "links": "s1",
    "b": "s2",
    "instances": "firewall-1",
}

BODIES: dict[type[Model], dict[str, Any]] = {
    Request: {
        "unicast": _UNICAST,
        "multicast": _MULTICAST,
        "chain": _CHAIN,
        "reservation": _RESERVATION,
        "transfer": _TRANSFER,
    },
    Batch: {"two": {"requests": [_UNICAST, _MULTICAST]}},
    RequestFile: {"two": {"name": "campus", "requests": [_UNICAST, _MULTICAST], "prune": True}},
    Amendment: {"rate": {"mbps": 20}, "duration": {"duration_s": 600}},
}

#: By status and type of body.
REPLIES: dict[tuple[int, Any], dict[str, Any]] = {
    (201, RequestView): {
        "id": "r1",
        "state": "active",
        "links": [["s1", "s2"]],
        "entries": {"s1": 1, "s2": 1},
        "servers": [],
        "delay_ms": 2.0,
        "request": _UNICAST,
    },
    (409, RequestView): {
        "id": "r1",
        "state": "rejected",
        "reason": {"code": "unreachable", "message": "host h2 is not up on s2"},
        "request": _UNICAST,
    },
    (422, ErrorView): {
        "error": "mbps: is required",
        "problems": [{"field": "mbps", "message": "is required"}],
    },
}
