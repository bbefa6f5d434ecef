"""The baseline for installation: an application that only sends flow-mods and barriers.

`python -m benchmarks.bare PORT` serves switches on loopback, and times the jobs that
`benchmarks.bench.Bench.bare` writes to its standard input.
"""

import pickle
import sys
import time
from collections.abc import Sequence
from io import BufferedReader
from typing import Any, cast

from flowrules.rules import Action, Flow
from ryu_apps import framework
from ryu_apps.framework import events, handles, ofproto, parser

_TIMEOUT_S = 30
#: Not one of Sluice's, or its audit would take these flows for strays and remove them.
_COOKIE = 0xBA5E


def _action(action: Action) -> Any:
    name, value = action
    if name == "output":
        return parser.OFPActionOutput(value)
    return parser.OFPActionSetField(**{name: value})


class BareApp(framework.App):
    """Sends flow-mods, with no admission, booking or meters. Switches are named s<dpid>."""

    def __init__(self) -> None:
        super().__init__()
        self.datapaths: dict[str, Any] = {}
        self._owed = 0
        self._errors = 0
        self._confirmed = framework.Event()

    @handles(events.EventOFPStateChange)
    def _on_connect(self, event: Any) -> None:
        self.datapaths[f"s{event.datapath.id}"] = event.datapath

    @handles(events.EventOFPErrorMsg)
    def _on_error(self, event: Any) -> None:
        self._errors += 1

    @handles(events.EventOFPBarrierReply)
    def _on_barrier(self, event: Any) -> None:
        self._owed -= 1
        if not self._owed:
            self._confirmed.set()

    def send(self, flows: Sequence[Flow], command: int) -> float:
        """Seconds to send the flow-mods, then one barrier to each switch, and hear them all."""
        switches = {flow.switch for flow in flows}
        deadline = time.monotonic() + _TIMEOUT_S
        while not switches <= self.datapaths.keys() and time.monotonic() < deadline:
            framework.sleep(0.02)
        self._owed, self._confirmed = len(switches), framework.Event()
        start = time.perf_counter()
        for flow in flows:
            datapath = self.datapaths[flow.switch]
            actions = list(map(_action, flow.actions))
            datapath.send_msg(
                parser.OFPFlowMod(
                    datapath,
                    cookie=_COOKIE,
                    command=command,
                    priority=flow.priority,
                    out_port=ofproto.OFPP_ANY,
                    out_group=ofproto.OFPG_ANY,
                    match=parser.OFPMatch(**dict(flow.match)),
                    instructions=[
                        parser.OFPInstructionActions(ofproto.OFPIT_APPLY_ACTIONS, actions)
                    ],
                )
            )
        for switch in switches:
            self.datapaths[switch].send_barrier()
        if not self._confirmed.wait(_TIMEOUT_S) or self._errors:
            sys.exit("a switch refused or did not confirm the baseline's flow-mods")
        return time.perf_counter() - start


def main() -> None:
    """For each job, add its sets of flows in turn, remove them all, and give each set's time."""
    framework.prepare()
    framework.start_guests([])
    app = framework.start_app(BareApp)
    framework.serve_openflow(framework.listen(("127.0.0.1", int(sys.argv[1])), "PORT"))
    jobs = cast(BufferedReader, sys.stdin.buffer)
    while framework.off_hub(jobs.peek):
        sets = pickle.load(jobs)
        seconds = [app.send(flows, ofproto.OFPFC_ADD) for flows in sets]
        app.send([flow for flows in sets for flow in flows], ofproto.OFPFC_DELETE_STRICT)
        print(*seconds, flush=True)


if __name__ == "__main__":
    main()
