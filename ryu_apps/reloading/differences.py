"""How the files that have been read again differ, in words. No token is ever quoted."""

import json
from collections.abc import Iterable, Iterator, Mapping

from netmodel.fields import Model
from netmodel.network import Network
from netmodel.placement import link_between, spell_part
from ryu_apps.access import Access

_WHOLE = "duplex", "gateways", "floating", "headroom", "hop_cost"
#: A longer value is only said to differ.
_LONGEST = 80


def of_networks(old: Network, new: Network) -> Iterator[str]:
    """A line for each part, and for each field of the whole."""
    yield from _of_parts(_parts(old), _parts(new))
    yield from _of_fields(old, new, _WHOLE)


def of_access(old: Access, new: Access) -> Iterator[str]:
    """A line for each tenant and token."""
    was, now = ({f"tenant {t.name}": t for t in a.tenant_tokens.values()} for a in (old, new))
    yield from _of_parts(was, now)
    for token, tenant in new.tenant_tokens.items():
        earlier = old.tenant_tokens.get(token)
        same_token = earlier is not None and earlier.name == tenant.name
        if f"tenant {tenant.name}" in was and not same_token:
            yield f"tenant {tenant.name} has a new token"
    for kind, before, after in zip(
        ("read-write", "read-only"), old.tokens, new.tokens, strict=True
    ):
        if before != after:
            yield f"the {kind} token is new"


def _parts(network: Network) -> dict[str, Model]:
    return {
        **{f"switch {switch.name}": switch for switch in network.switches},
        **{spell_part(link_between(link.a, link.b)): link for link in network.links},
        **{f"host {host.name}": host for host in network.hosts},
        **{f"server {server.name}": server for server in network.servers},
        **{f"function {name}": function for name, function in network.catalogue.items()},
    }


def _of_parts(old: Mapping[str, Model], new: Mapping[str, Model]) -> Iterator[str]:
    for name, part in new.items():
        if name not in old:
            yield f"{name} is added"
        elif part != old[name]:
            fields = [field for field in type(part).model_fields if field not in ("a", "b")]
            if changes := list(_of_fields(old[name], part, fields)):
                yield f"{name}: {'; '.join(changes)}"
    yield from (f"{name} is removed" for name in old if name not in new)


def _of_fields(old: Model, new: Model, fields: Iterable[str]) -> Iterator[str]:
    for field in fields:
        was, now = getattr(old, field), getattr(new, field)
        if was != now:
            words = f"{field} {_text(was)} -> {_text(now)}"
            yield words if len(words) <= _LONGEST else f"{field} differs"


def _text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return "none" if value is None else json.dumps(value, ensure_ascii=False)
