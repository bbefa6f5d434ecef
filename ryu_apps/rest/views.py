"""What a slot or a drain did to the instances, as REST gives it."""

from algorithms.scaling.costs import SlotCosts
from netmodel.api import DrainView, MoveView, PlacedView, ScalingView
from netmodel.placement import Instance
from ryu_apps.admission.drain import Drained


def scaling_view(costs: SlotCosts) -> ScalingView:
    """A slot's launches, migrations and costs."""
    return {
        "launches": list(map(_placed, costs.launches)),
        "migrations": [_move(old, new) for old, new in costs.migrations],
        "costs": {"service": costs.service, "setup": costs.setup, "migration": costs.migration},
    }


def drain_view(server: str, drained: Drained) -> DrainView:
    """What left a server, and what could not."""
    return {
        "server": server,
        "moved": [_move(old, new) for old, new in drained.moved],
        "stuck": [
            {**_placed(instance), "reason": {"code": reason.code, "message": reason.message}}
            for instance, reason in drained.stuck.items()
        ],
    }


def _placed(instance: Instance) -> PlacedView:
    return {"id": instance.name, "function": instance.function, "server": instance.server}


def _move(old: Instance, new: Instance) -> MoveView:
    return {**_placed(old), "to": new.server}
