"""What an apply or a reload changes."""

import json
from typing import Any

from netmodel.api import ApplyView, ChangeView, ReloadView
from netmodel.decision import route_text
from netmodel.labels import APPLIED
from netmodel.window import spell_time
from sluice.cli.render.plain import cell_text


def print_applied(view: ApplyView) -> None:
    """Print a line for each request that differs, and then how it ended."""
    for name in view["added"]:
        print(f"+ {name}")
    for change in view["changed"]:
        print(f"~ {change['id']}: {'; '.join(_differences(change))}")
    for name in view["removed"]:
        print(f"- {name}")
    for name in view["left"]:
        print(f"  {name} is no longer in the file; --prune releases it")
    if over := view["over"]:
        which = over[0] if len(over) == 1 else f"{len(over)} requests"
        print(f"  {which}: the time has passed")
    for refused in view.get("refused", ()):
        print(f"! {refused['id']}: {refused['reason']['code']}: {refused['reason']['message']}")
    counts = {kind: len(view[kind]) for kind in ("added", "changed", "removed")}
    if "reason" in view:
        print(f"Nothing has changed: {view['reason']['message']}.")
    elif not any(counts.values()):
        print(f"Nothing differs: {view['unchanged']} unchanged.")
    else:
        done = ", ".join(f"{count} {kind}" for kind, count in counts.items())
        opening = "It would fit: " if "dry_run" in view else ""
        print(f"{opening}{done}, {view['unchanged']} unchanged.")


def print_reloaded(view: ReloadView) -> None:
    """Print how the files differ, and then what that does to instances and requests."""
    dry = "dry_run" in view
    is_ = "would be" if dry else "is"
    has_moved = "would move" if dry else "has moved"
    for change in view["changes"]:
        print(change)
    for each in view["replaced"]:
        how = "restarted, for want of room for a second" if each["restarted"] else "replaced"
        where = f" on {each['to']}" if each["to"] != each["server"] else ""
        print(f"{each['id']} {is_} {how}{where}")
    for moved in view["moved"]:
        print(f"{moved['id']} {has_moved} to {route_text(moved['links'])}")
    for name in view["restored"]:
        print(f"{name} {is_} restored")
    for degraded in view["degraded"]:
        print(f"{degraded['id']} {is_} degraded: {degraded['reason']['message']}")
    for stuck in view["stuck"]:
        print(f"{stuck['id']} {is_} left as it was, and tried again: {stuck['reason']['message']}")
    if dry:
        print("The files are sound. Nothing has changed.")
    else:
        print("Reloaded." if view["changes"] else "Reloaded. No part, tenant or token differs.")


def _differences(change: ChangeView) -> list[str]:
    before, after = dict(change["before"]), dict(change["after"])
    takeover = []
    if "labels" in after:
        old_labels, new_labels = dict(before.pop("labels")), dict(after.pop("labels"))
        old_file, new_file = old_labels.pop(APPLIED, None), new_labels.pop(APPLIED)
        if old_file != new_file:
            takeover.append(f"taken over from {old_file}" if old_file else "now kept by this file")
        if old_labels != new_labels:
            before["labels"], after["labels"] = old_labels, new_labels
    return [f"{f} {_text(f, before[f])} -> {_text(f, after[f])}" for f in after] + takeover


def _text(field: str, value: Any) -> str:
    if isinstance(value, dict):
        value = {name: item for name, item in value.items() if item not in (None, [])}
    if value in (None, [], {}):
        return "none"
    if field in ("start_at", "deadline"):
        return spell_time(value)
    if isinstance(value, dict | list | bool):
        return json.dumps(value, ensure_ascii=False)
    return cell_text(value)
