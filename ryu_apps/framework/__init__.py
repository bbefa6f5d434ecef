"""Everything that Sluice takes from os-ken or Ryu, and from their eventlet hub.

No module outside this package imports os-ken or Ryu, so the same applications run on both. Only
`app.py` also imports eventlet.
"""

import os
import warnings

os.environ["OSKEN_HUB_TYPE"] = "eventlet"
os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")
warnings.filterwarnings("ignore", message=r"\s*Eventlet is deprecated")

from ryu_apps.framework.apps import (
    CONNECTED,
    DISCONNECTED,
    HANDSHAKE,
    NAME,
    App,
    Event,
    arp,
    ethernet,
    events,
    handles,
    icmp,
    ipv4,
    is_set,
    lldp,
    ofproto,
    packet,
    parser,
    prepare,
    section,
    serve_openflow,
    start_app,
)
from ryu_apps.framework.garbage import shorten_collections
from ryu_apps.framework.guests import guest_routes, has_guests, start_guests
from ryu_apps.framework.hub import HubLoop, Watch, as_main, in_green_thread, paced, sleep, take_turn
from ryu_apps.framework.sockets import CHUNK_BYTES, NOT_YET, Tls, listen, listen_if_free, serve
from ryu_apps.framework.stream import Stream, Wsgi
from ryu_apps.framework.threads import in_thread, off_hub, resolve

__all__ = [
    "CHUNK_BYTES", "CONNECTED", "DISCONNECTED", "HANDSHAKE", "NAME", "NOT_YET", "App", "Event",
    "HubLoop", "Stream", "Tls", "Watch", "Wsgi", "arp", "as_main", "ethernet", "events",
    "guest_routes", "handles", "has_guests", "icmp", "in_green_thread", "in_thread", "ipv4",
    "is_set", "listen", "listen_if_free", "lldp", "off_hub", "ofproto", "paced", "packet", "parser",
    "prepare", "resolve", "section", "serve", "serve_openflow", "shorten_collections", "sleep",
    "start_app", "start_guests", "take_turn",
]  # fmt: skip
