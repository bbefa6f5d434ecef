"""Turns the record of a request in force into its stored value, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter
from pydantic_core import to_json

from flowrules.circuit import Circuit
from flowrules.traffic import Traffic
from netmodel.bursts import DEFAULT_BURST_MS
from netmodel.decision import Bottleneck, Reason, ReasonView, reason_view
from netmodel.demand import Demand, terms_of
from netmodel.functions import Function
from netmodel.placement import Bound, Endpoint, Instance, Leg, Placement, Route, Stop
from netmodel.queues import Queue
from netmodel.sharing import Trie
from netmodel.transfer import Phase, Transfer
from netmodel.window import ALWAYS, Window
from ryu_apps.core.records import AtRisk, Placed, Record, Released, Standing, Unplaced
from ryu_apps.store import schema

_REQUEST, _EXPIRY = TypeAdapter(schema.StoredRequest), TypeAdapter(schema.StoredExpiry)


def encode(record: Record) -> bytes:
    """The value to store."""
    circuit, placement, reason = record.circuit, record.placement, record.reason
    rewritten = circuit.rewritten
    return to_json(
        {
            "request": record.request.model_dump(mode="json", exclude_defaults=True),
            "created_at": record.created_at,
            "expires_at": record.expires_at,
            "serial": circuit.serial,
            "multicast": circuit.multicast,
            "traffic": _store_traffic(circuit.traffic),
            "replies": [_store_traffic(traffic) for traffic in circuit.replies],
            **({"rewritten": list(map(_store_traffic, rewritten))} if rewritten else {}),
            "demand": _store_demand(record.demand),
            "placement": placement and _store_placement(placement),
            "reason": reason and reason_view(reason),
            **({"spare": list(map(_store_route, record.spare))} if record.spare else {}),
            **({"starts_at": record.window.start} if record.scheduled else {}),
            **({"booked_until": record.cut_at} if record.cut_at else {}),
            **({"tenant": record.tenant} if record.tenant else {}),
        }
    )


def encode_expiry(record: Released) -> bytes:
    """The value to store for a request that has expired."""
    request = record.request.model_dump(mode="json", exclude_defaults=True)
    times = {"created_at": record.created_at, "expires_at": record.expires_at}
    return to_json({"request": request, **times, "tenant": record.tenant})


def decode_expiry(key: str, value: bytes) -> Released:
    """The record of a request that has expired."""
    stored = schema.parse(_EXPIRY, key, value)
    return Released(key.removeprefix(schema.EXPIRED), **stored)


def decode(key: str, value: bytes, catalogue: Mapping[str, Function]) -> Record:
    """The record under a key. A function that the catalogue lacks comes back as a bare name."""
    stored, request_id = schema.parse(_REQUEST, key, value), key.removeprefix(schema.REQUEST)
    circuit = Circuit(
        serial=stored["serial"],
        multicast=stored["multicast"],
        traffic=Traffic(**stored["traffic"]),
        replies=tuple(Traffic(**traffic) for traffic in stored["replies"]),
        rewritten=tuple(Traffic(**traffic) for traffic in stored.get("rewritten", ())),
        igmp=stored["request"].igmp,
    )
    request, end = stored["request"], stored.get("booked_until") or stored["expires_at"]
    demand = replace(
        _demand(request_id, stored["demand"], catalogue),
        duration_s=request.duration_s,
        entries=circuit.entries,
        window=Window(stored.get("starts_at", ALWAYS.start), end or ALWAYS.end),
        tenant=stored.get("tenant"),
        **terms_of(request),
    )
    if "transfer" in stored["demand"]:
        whole = demand.during(Window(demand.window.start, stored["expires_at"] or ALWAYS.end))
        demand = whole.transferring(Transfer(**stored["demand"]["transfer"])).during(demand.window)
    return Record(
        id=request_id,
        request=request,
        created_at=stored["created_at"],
        expires_at=stored["expires_at"],
        tenant=demand.tenant,
        circuit=circuit,
        demand=demand,
        standing=_standing(key, stored),
    )


def _standing(key: str, stored: schema.StoredRequest) -> Standing:
    placement = _placement(stored["placement"], stored) if stored["placement"] else None
    spare = tuple(_route(route, stored) for route in stored.get("spare", ()))
    reason = _reason(stored["reason"]) if stored["reason"] else None
    if placement and reason and "starts_at" in stored:
        return AtRisk(placement, reason)
    if placement:
        return Placed(placement, spare)
    if reason:
        return Unplaced(reason, spare)
    raise schema.corrupt(key, "it has neither a placement nor a reason")


def _reason(stored: ReasonView) -> Reason:
    full = stored.get("bottleneck")
    bottleneck = Bottleneck(full["kind"], tuple(full["names"])) if full else None
    return Reason(stored["code"], stored["message"], bottleneck)


def _store_traffic(traffic: Traffic) -> dict[str, object]:
    return {name: getattr(traffic, name) for name in schema.StoredTraffic.__annotations__}


def _store_stop(stop: Stop) -> dict[str, object]:
    if isinstance(stop, Endpoint):
        return {"host": stop.name, "switch": stop.switch}
    return {name: getattr(stop, name) for name in schema.StoredInstance.__annotations__}


def _endpoint(stored: schema.StoredEndpoint) -> Endpoint:
    return Endpoint(name=stored["host"], switch=stored["switch"])


def _stop(stored: Any) -> Stop:
    return _endpoint(stored) if "host" in stored else Instance(**stored)


def _store_demand(demand: Demand) -> dict[str, object]:
    return {
        "source": _store_stop(demand.source),
        "targets": [_store_stop(target) for target in demand.targets],
        "backends": [_store_stop(backend) for backend in demand.backends],
        "kbps": demand.kbps,
        "reverse_kbps": demand.reverse_kbps,
        "max_delay_us": demand.max_delay_us,
        "payment": demand.payment,
        "chain": [function.name for function in demand.chain],
        "shared": demand.shared,
        "reliability": demand.reliability,
        "replicas": demand.replicas,
        **({"transfer": demand.transfer._asdict()} if demand.transfer else {}),
        **({"apart_from": demand.apart_from} if demand.apart_from else {}),
        **({"invited": list(map(_store_stop, demand.invited))} if demand.invited else {}),
    }


def _demand(
    request_id: str, stored: schema.StoredDemand, catalogue: Mapping[str, Function]
) -> Demand:
    return Demand(
        id=request_id,
        source=_endpoint(stored["source"]),
        targets=tuple(map(_endpoint, stored["targets"])),
        backends=tuple(map(_endpoint, stored["backends"])),
        kbps=stored["kbps"],
        reverse_kbps=stored["reverse_kbps"],
        max_delay_us=stored["max_delay_us"],
        payment=stored["payment"],
        chain=tuple(catalogue.get(n) or Function.model_construct(name=n) for n in stored["chain"]),
        shared=stored["shared"],
        reliability=stored["reliability"],
        replicas=stored["replicas"],
        apart_from=tuple(stored.get("apart_from", ())),
        invited=tuple(map(_endpoint, stored.get("invited", ()))),
    )


def _store_placement(placement: Placement) -> dict[str, object]:
    routes = list(map(_store_route, placement.routes))
    return {"routes": routes, "reliability": placement.reliability}


def _placement(stored: schema.StoredPlacement, whole: schema.StoredRequest) -> Placement:
    routes = tuple(_route(route, whole) for route in stored["routes"])
    return Placement(routes, stored["reliability"])


def _store_route(route: Route) -> dict[str, object]:
    return {
        "legs": [_store_leg(leg) for leg in route.legs],
        "delay_us": route.delay_us,
        "version": route.version,
        "instances": [_store_stop(instance) for instance in route.instances],
        **({"bound": route.bound._asdict()} if route.bound else {}),
        **({"phases": list(map(tuple, route.phases))} if route.phases else {}),
    }


def _route(stored: schema.StoredRoute, whole: schema.StoredRequest) -> Route:
    return Route(
        legs=tuple(_leg(leg, whole) for leg in stored["legs"]),
        delay_us=stored["delay_us"],
        version=stored["version"],
        instances=tuple(Instance(**instance) for instance in stored["instances"]),
        bound=Bound(**stored["bound"]) if "bound" in stored else None,
        phases=tuple(Phase(*phase) for phase in stored.get("phases", ())),
    )


def _store_leg(leg: Leg) -> dict[str, object]:
    return {
        "origin": _store_stop(leg.origin),
        "targets": [_store_stop(target) for target in leg.targets],
        "links": leg.links,
        "backup": leg.backup,
        "kbps": leg.kbps,
        "reverse": leg.reverse,
        "stage": leg.stage,
        "selects": leg.selects,
        "queue": leg.queue,
        **({"ingress_entries": leg.ingress_entries} if leg.ingress_entries > 1 else {}),
        **({"trie": leg.trie._asdict()} if leg.trie else {}),
    }


def _leg(stored: schema.StoredLeg, whole: schema.StoredRequest) -> Leg:
    express = stored["trie"]["express"] if "trie" in stored else whole.get("express")
    older = Queue.EXPRESS if express else Queue.RESERVED
    return Leg(
        origin=_stop(stored["origin"]),
        targets=tuple(map(_stop, stored["targets"])),
        links=tuple(stored["links"]),
        backup=tuple(stored.get("backup", ())),
        kbps=stored["kbps"],
        reverse=stored["reverse"],
        stage=stored["stage"],
        selects=stored["selects"],
        trie=Trie(**stored["trie"]) if "trie" in stored else None,
        burst_ms=whole["request"].burst_ms or DEFAULT_BURST_MS,
        queue=stored.get("queue", Queue.STRICT if whole["request"].strict_delay else older),
        ingress_entries=stored.get("ingress_entries", 1),
    )
