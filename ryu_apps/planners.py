"""Every planner, at work on one core."""

from ryu_apps.admission.clock import Clock
from ryu_apps.admission.intake import Intake, Locate
from ryu_apps.admission.service import Admission
from ryu_apps.admission.time_of_day import TimeOfDay
from ryu_apps.core.core import Core
from ryu_apps.lending.rounds import Lending
from ryu_apps.lending.transfers import Transfers
from ryu_apps.recovery.homing import Homing
from ryu_apps.recovery.meter_growth import MeterGrowth
from ryu_apps.recovery.network_events import NetworkEvents
from ryu_apps.recovery.renewal import Renewal
from ryu_apps.recovery.repairs import Repairs
from ryu_apps.recovery.replica_sync import ReplicaSync


class Planners:
    """Creating it sets them going. The core must hold the stored requests already."""

    def __init__(self, core: Core, locate: Locate, hold_down_s: float) -> None:
        self.core, self.intake = core, Intake(core.loop, core.view, core.ids, locate)
        self.repairs, self.clock = Repairs(core, hold_down_s), Clock(core)
        self.admission = Admission(core, self.intake, self.repairs.catch_up)
        self.homing = Homing(core, lambda: core.loop.now)
        self.lending = Lending(core, core.loop.steady)
        self.transfers = Transfers(core, core.loop.steady)
        for planner in self.repairs, self.homing, self.lending, self.transfers:
            planner.watch()
        self.renewal = Renewal(core)
        self.renewal.look_at_all()
        core.usage.watch()
        TimeOfDay(core, self.clock, self.intake)
        MeterGrowth(core)
        ReplicaSync(core)
        NetworkEvents(core)
