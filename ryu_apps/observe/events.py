"""Events, as REST, the record and the webhook give them."""

import re
from typing import Any

from netmodel import api
from ryu_apps.core.core import Core
from ryu_apps.core.history import NETWORK, Event


def event_view(core: Core, event: Event, tenant: str | None) -> api.EventView:
    """An event that is still kept."""
    number, time, kind, message, code, subject = event
    view: api.EventView = {"number": number, "time": time, "kind": kind, "message": message}
    if not subject.startswith(NETWORK):
        story = core.history.stories[subject]
        view["request"] = (tenant and story.name) or subject
        if story.tenant:
            view["tenant"] = story.tenant
    elif part := _part(core, subject.removeprefix(NETWORK)):
        view["subject"] = part
    if code:
        view["code"] = code
    return view


def _part(core: Core, subject: str) -> api.SubjectView | None:
    """The part that the history files under words such as `host h1` or `drain link s1 - s2`."""
    topology, (kind, _, name) = core.topology, subject.partition(" ")
    if kind == "drain":
        if any(server.name == name for server in topology.declared.servers):
            kind = "server"
        elif name in topology.switches or name in topology.declared.dpids:
            kind = "switch"
        else:
            kind, _, name = name.partition(" ")
    if kind == "link":  # a name may have the dash in it too
        cuts = [(name[: at.start()], name[at.start() + 3 :]) for at in re.finditer("(?= - )", name)]
        ends = next((cut for cut in cuts if cut in topology.wiring.ports), cuts and cuts[0])
        return subject_view(kind, *ends) if ends else None
    return subject_view(kind, name) if kind in ("switch", "host", "server") else None


def subject_view(kind: Any, *names: str) -> api.SubjectView:
    """A part of the network."""
    return {"kind": kind, "names": list(names)}
