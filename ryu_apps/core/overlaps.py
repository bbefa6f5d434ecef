"""Finds the packets that two requests name, and that neither of them clearly wins."""

from collections.abc import Iterator, Mapping

from flowrules.traffic import Traffic
from ryu_apps.core.records import Record
from ryu_apps.core.view import View


def overlaps(
    view: View, old: Record | None, new: Record
) -> Iterator[tuple[Record, Traffic, Traffic]]:
    """Each request that has packets which a record adds, with its claim and the record's."""
    window = new.window
    no_longer = old and old.window.start <= window.start and window.end <= old.window.end
    for wanted in new.circuit.claims:
        if old and no_longer and wanted in old.circuit.claims:
            continue
        found = [(view.latest(r), held) for r, held in view.holders(wanted, window) if r != new.id]
        holders = [(holder, held) for holder, held in found if isinstance(holder, Record)]
        if not holders:
            continue
        mates = (record for record, _ in (*holders, (new, wanted)) if record.tenant == new.tenant)
        overridden = {record.id_for(new.tenant): record.request.overrides for record in mates}
        for holder, held in holders:
            inside = _wins(new, wanted, holder, held, overridden)
            if not (inside or _wins(holder, held, new, wanted, overridden)):
                yield holder, held, wanted


def _wins(
    inner: Record,
    claim: Traffic,
    outer: Record,
    wider: Traffic,
    overridden: Mapping[str, str | None],
) -> bool:
    """Whether a request may have packets that another names too, and its entries will get them.

    A tenant may take from another only what is addressed from one of its hosts to another.
    """
    if claim.priority <= wider.priority:
        return False
    if claim.has_longer_prefix(wider):
        return inner.tenant in (None, outer.tenant) or claim.sender is None
    names, name = set(), inner.request.overrides
    while name and name not in names:  # what it overrides may be an override too
        names.add(name)
        name = overridden.get(name)
    named = inner.tenant == outer.tenant and outer.id_for(inner.tenant) in names
    return named and wider.covers(claim) and not claim.covers(wider)
