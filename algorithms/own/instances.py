"""The instances that a user's plan may pass, launch and move."""

from collections import Counter
from collections.abc import Sequence

from algorithms.batch import Problem
from algorithms.ledger import Ledger
from algorithms.replicas.reliability import Target
from algorithms.routing.serving import items, serving
from algorithms.user_code import PolicyError
from netmodel.demand import Demand
from netmodel.errors import quote
from netmodel.functions import Function
from netmodel.network import Server
from netmodel.placement import Instance, Placement, Route


class Launches:
    """The instances that one plan starts. Each gets a number that is the ledger's to give."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._real: dict[Instance, Instance] = {}

    def serving(self, demand: Demand, given: Placement) -> Placement:
        """A new demand's placement, rebuilt from its checked parts; or `PolicyError`."""
        routes = items(given.routes, Route)
        if len(routes) > 1 and demand.chain and not demand.replicated:
            raise PolicyError("it has several routes, but asks for no replicas")
        if not demand.chain:
            return serving(self._ledger, demand, given)
        true_routes = tuple(route.through(self._instances(demand, route)) for route in routes)
        placement = serving(self._ledger, demand, Placement(true_routes))
        return self._replicated(demand, placement) if demand.replicated else placement

    def _instances(self, demand: Demand, route: Route) -> list[Instance]:
        given = items(route.instances, Instance)
        wanted, passed = [f.name for f in demand.chain], [i.function for i in given]
        if passed != wanted:
            raise PolicyError(f"its chain is {wanted}, but its route passes {quote(passed)}")
        if len(set(given)) < len(given):
            raise PolicyError("its route passes one instance twice")
        return [self._instance(demand, *pair) for pair in zip(demand.chain, given, strict=True)]

    def _instance(self, demand: Demand, function: Function, given: Instance) -> Instance:
        known = self._real.get(given, given)
        if given in self._real or given in self._ledger.instances:
            if not (known.shared and demand.shared):
                raise PolicyError(f"{given.name} is in use, and only shared chains may share")
            server_is_over = self._ledger.free_mhz(known.server) < 0
            if server_is_over or known.switch not in self._ledger.graph.index:
                raise PolicyError(f"{given.name} takes no new users")
            return known
        server = open_server(self._ledger, given.server)
        real = self._ledger.new_instance(function, server, demand.shared)
        if given != real._replace(number=given.number):
            raise PolicyError(
                f"{given.name} neither runs, nor is what"
                f" ledger.new_instance(function, server, shared={demand.shared}) gives"
            )
        self._real[given] = real
        return real

    def _replicated(self, demand: Demand, placement: Placement) -> Placement:
        servers = []
        for route in placement.routes:
            if len({instance.server for instance in route.instances}) > 1:
                raise PolicyError("a replica must have its whole chain on one server")
            servers.append(open_server(self._ledger, route.instances[0].server))
        ((name, most),) = Counter(server.name for server in servers).most_common(1)
        if most > 1:
            raise PolicyError(f"{most} of its replicas are on {name}")
        target = Target.of(demand)
        if not target.met_by(servers):
            raise PolicyError(
                f"it needs {target}, and has {len(servers)}, with a reliability of"
                f" {target.achieved(servers)}"
            )
        return Placement(placement.routes, target.achieved(servers))


def instances_at(
    ledger: Ledger, demand: Demand, places: Sequence[Server | Instance]
) -> tuple[Instance, ...]:
    """For each function of a chain, the instance that is given, or a new one on the server."""
    return tuple(
        ledger.new_instance(function, place, demand.shared) if isinstance(place, Server) else place
        for function, place in zip(demand.chain, places, strict=True)
    )


def may_migrate(problem: Problem, instance: Instance) -> bool:
    """Whether an instance is shared and running, and the problem lets all its users move."""
    users = problem.ledger.instances.get(instance)
    return bool(instance.shared and users and users.keys() <= problem.running.keys())


def open_server(ledger: Ledger, name: str) -> Server:
    """A server that may get new instances, or `PolicyError`."""
    for server in ledger.open_servers():
        if server.name == name:
            return server
    raise PolicyError(f"{quote(name)} is not among ledger.open_servers()")
