"""What a planner asks of the core, and why."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flowrules.best_effort import Roles
from flowrules.wiring import Attachment
from netmodel.api import EventKind
from netmodel.decision import Reason
from netmodel.placement import Arc, Instance
from ryu_apps.core.records import Record, Released

#: State goes from the first instance to the second.
Handover = tuple[Instance, Instance]


class Stale(Reason):
    """A refusal because something has changed since the proposal was made. A new one may pass."""


CHANGED = Stale("conflict", "its requests changed meanwhile")


class TooSoon(Reason):
    """A refusal that time alone will lift."""


@dataclass(frozen=True, eq=False)
class Cause:
    """Why requests change. It settles which rules apply, and how the change is carried out."""

    #: What the history says of it, if anything.
    event: EventKind | None
    #: A client waits for it, and its tenant's limits hold.
    by_client: bool = False
    #: The policy may decline it.
    declinable: bool = False
    #: It has no working traffic to lose, so it does not wait for the store.
    urgent: bool = False
    #: A repair or the clock may cut it short while it waits for an agent or the store.
    interruptible: bool = True
    #: If it fails, recovery counts that against the request, and waits before it tries again.
    repair: bool = False


# What clients ask for.
ADMISSION = Cause("admitted", by_client=True, declinable=True, interruptible=False)
AMENDMENT = Cause("amended", by_client=True, declinable=True)
RELEASE = Cause("released", by_client=True, interruptible=False)
#: The call that admitted it has failed.
WITHDRAWAL = Cause("released", urgent=True)

# What the clock does.
START = Cause("started", urgent=True)
EXPIRY = Cause("expired", urgent=True)
#: Its end moves, since the time of day has jumped.
REDATING = Cause(None, urgent=True)
#: It is in force again, or scheduled again, since the time of day has gone back.
REINSTATEMENT = Cause("reinstated", urgent=True)
#: A transfer enters its next phase.
PHASE = Cause(None, urgent=True)

# What a transfer's progress does.
#: Its rates follow what is left to send.
RETIMING = Cause(None, urgent=True)
COMPLETION = Cause("finished", urgent=True)
SHORTFALL = Cause("at_risk", urgent=True)
#: It is no longer at risk.
CATCHING_UP = Cause("replanned")

# Repairs of traffic that has stopped, or has yet to start.
RESCUE = Cause("rerouted", urgent=True, repair=True)
FAILOVER = Cause("failover", urgent=True, repair=True)
DEGRADATION = Cause("degraded", urgent=True, repair=True)
RESTORATION = Cause("restored", urgent=True, repair=True)
REPLANNING = Cause("replanned", urgent=True, repair=True)
RISK = Cause("at_risk", urgent=True, repair=True)
#: A tree sheds the receivers that it cannot reach, and goes on under its labels.
PRUNING = Cause(None, urgent=True, repair=True)
#: It goes on waiting, for another reason or with less kept for it.
RESTATEMENT = Cause(None, urgent=True, repair=True)

# Repairs of traffic that flows.
REROUTE = Cause("rerouted", repair=True)
REPLICA_LOSS = Cause("failover", repair=True)
REPLICA_GAIN = Cause("restored", repair=True)
#: A tree takes such receivers back.
GRAFTING = Cause(None, repair=True)
#: Its booking was to end early, and now lasts longer.
EXTENSION = Cause("replanned", repair=True)
#: Its rules are brought up to date, or its spare routes go.
UPKEEP = Cause(None, repair=True)

# Moves for the sake of something else.
#: It leaves a drained part, gives way to another request, or returns to a better route.
MOVE = Cause("moved")
#: A shared instance moves, to make room for a chain.
SCALING = Cause("moved")

#: A stored request is taken up after a restart, as it runs on the switches.
ADOPTION = Cause(None)


class Swap(NamedTuple):
    """The record that a planner expects, or None for a new request; and the one that it wants."""

    old: Record | None
    new: Record | Released


class Oust(NamedTuple):
    """A request that gives up room, at once or from some time on."""

    old: Record
    new: Record


class Proposal(NamedTuple):
    """Requests that change as one: all of them, or none."""

    cause: Cause
    swaps: Sequence[Swap]
    #: The swaps may count on the room of these.
    ousted: Sequence[Oust] = ()
    handovers: Sequence[Handover] = ()
    #: Whether new routes take the place of the old ones, under the same labels.
    in_place: bool = False
    #: Whether the policy has chosen the placements, so that it need not be asked again.
    chosen: bool = False
    #: For the history.
    why: str = ""
    #: The transfers that take other rates on the same routes. The swaps may count on that too.
    retimed: Sequence[Oust] = ()
    #: Changes with causes of their own, which land with this one. Each may count on the room that
    #: those before it give up, and its traffic then turns after theirs.
    first: Sequence["Proposal"] = ()

    @property
    def steps(self) -> list["Proposal"]:
        """Those that go first, and then this one."""
        return [*self.first, self]

    @property
    def urgent(self) -> bool:
        """Whether it can do without waiting for the store. The ousted have traffic to lose."""
        return self.cause.urgent and not (self.ousted or self.retimed)


class Tree(NamedTuple):
    """What is proposed for best effort."""

    #: The port by which each arc of the tree leaves its switch.
    ports: Mapping[Arc, int]
    roles: Mapping[str, Roles]
    hosts: Sequence[Attachment]


def propose(
    cause: Cause,
    old: Record | None,
    new: Record | Released,
    handovers: Sequence[Handover] = (),
    why: str = "",
) -> Proposal:
    """A proposal for one request."""
    return Proposal(cause, [Swap(old, new)], handovers=handovers, why=why)
