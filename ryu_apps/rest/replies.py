"""The statuses that each handler gives. Those of every route are in `openapi`."""

from typing import Any

from netmodel import api
from netmodel.api import RequestView
from ryu_apps.rest.http import Reply

SQLITE = "application/vnd.sqlite3"

_NO_REQUEST = {404: Reply("No request has this id.")}
_NO_SERVER = {404: Reply("No server has this name.")}
_NO_SWITCH = {404: Reply("No switch has this name.")}
_NO_LINK = {404: Reply("No link joins switches with these names.")}

SUBMIT = {
    200: Reply("A dry run would be admitted, or this id and body are in force.", RequestView),
    201: Reply("Admitted and installed, or scheduled.", RequestView),
    409: Reply("Rejected, with the `reason`.", RequestView),
}
LIST = {200: Reply("One page.", api.RequestPage)}
BATCH = {200: Reply("A decision for each request, admitted or not.", api.BatchView)}
SHOW = {200: Reply("The request.", RequestView), **_NO_REQUEST}
AMEND = {
    200: Reply("The request as changed, or as a dry run would change it.", RequestView),
    409: Reply("Refused: the request as it was, with the `reason`.", RequestView),
    **_NO_REQUEST,
}
RELEASE = {
    202: Reply("Released, but `pending_switches` keep rules until they reconnect.", RequestView),
    204: Reply("Released, now or earlier.", None),
    **_NO_REQUEST,
}
RELEASE_ALL = {200: Reply("Those that were in force.", api.ReleasedView)}
APPLY = {
    200: Reply("What differed, and is now as the file says.", api.ApplyView),
    409: Reply("Not all of it fits, so nothing has changed.", api.ApplyView),
}
RELOAD = {200: Reply("What differs, and what came of it.", api.ReloadView)}
BACKUP = {200: Reply("A store, as an SQLite file.", bytes)}
TRACE = {
    200: Reply("The packet's walk.", api.TraceView),
    409: Reply("The request has no rules."),
    **_NO_REQUEST,
}
PACKET_TRACE = {200: Reply("The walks of the packet and its reply.", api.PacketTraceView)}
DIAGNOSIS = {200: Reply("The findings.", api.DiagnosisView)}
TOPOLOGY = {200: Reply("The network.", api.TopologyView)}
LAYOUT = {200: Reply("The drawing.", api.LayoutView)}
LINK = {200: Reply("The link's load.", api.LinkLoadView), **_NO_LINK}
MEASURES = {200: Reply("The figures.", api.MeasuresView), **_NO_REQUEST}
CALLER = {200: Reply("The caller.", api.CallerView)}
INSTANCES = {200: Reply("The instances.", api.InstancesView)}
LOGS = {
    200: Reply("The output.", api.LogsView),
    403: Reply("The instance is shared, and the token is a tenant's."),
    404: Reply("No instance has this id."),
}
DRAIN = {200: Reply("What moved, and what is stuck.", api.DrainView), **_NO_SERVER}
DRAIN_SWITCH = {200: Reply("What moved, and what is stuck.", api.SwitchDrainView), **_NO_SWITCH}
DRAIN_LINK = {200: Reply("What moved, and what is stuck.", api.LinkDrainView), **_NO_LINK}
OPTIMIZE = {200: Reply("What moved.", api.OptimizeView)}
REOPEN = {204: Reply("It is open.", None)}
AVAILABILITY = {200: Reply("What fits.", api.AvailabilityView)}
EVENTS = {200: Reply("One page.", api.EventPage)}
STORY = {200: Reply("One page.", api.EventPage), **_NO_REQUEST}
FLOWS = {200: Reply("The tables.", api.TablesView), **_NO_SWITCH}
METRICS = {200: Reply("Prometheus's text format.", str)}
OPENAPI = {200: Reply("This document.", dict[str, Any])}
HEALTH = {
    200: Reply("Ready.", api.HealthView),
    503: Reply("Not ready; `status` says why.", api.HealthView),
}
