"""A server's agent: starts, stops and reports the instances on it."""

import secrets
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from threading import Condition
from typing import NamedTuple

from mininet_topos.vnf import cgroups, plumbing
from mininet_topos.vnf.connections import Connection, Connections
from mininet_topos.vnf.instance import Instance
from mininet_topos.vnf.log import Log
from netmodel.agents import AgentStatus, Fence, InstanceLog, InstanceStatus, Order, StaleTicket
from netmodel.definitions import COMMANDS, digest_of_commands
from netmodel.errors import InputError, SluiceError, quote, unknown
from netmodel.functions import Function
from netmodel.network import Network, Server

_LONG_POLL_S = 1
#: The logs of so many dead instances are kept.
_MOST_DEAD = 100


class Conflict(SluiceError):
    """The number belongs to an instance of another function, or the commands are not the same."""


class Missing(SluiceError):
    """No instance with the number runs."""


class _File(NamedTuple):
    """What an agent takes from its network file."""

    catalogue: Mapping[str, Function]
    addresses: Mapping[str, str]
    #: The digest of each function's commands.
    commands: dict[str, str]

    @classmethod
    def of(cls, network: Network) -> "_File":
        digests = {name: digest_of_commands(f) for name, f in network.catalogue.items()}
        commands = {name: digest for name, digest in digests.items() if digest}
        return cls(network.catalogue, network.with_hosts().addresses, commands)


class Agent:
    """Runs functions on the interface `uplink`. Only its own network file can name a program."""

    def __init__(
        self,
        network: Network,
        server: Server,
        uplink: str,
        port: int | None,
        read_again: Callable[[], Network] | None = None,
    ) -> None:
        self._name, self._read_again = server.name, read_again
        self._file = _File.of(network)
        self._uplink, self._port = uplink, port
        self.shares = cgroups.CpuShares(server.mhz)
        self._instances: dict[int, Instance] = {}
        #: By instance number, the one that was started last at the end.
        self._logs: dict[int, Log] = {}
        self._changed = Condition()
        # A random start, or a caller could mistake a restarted agent for an unchanged one.
        self._revision = secrets.randbits(30)
        self._closed = False
        self._fence = Fence()
        plumbing.shield(uplink)

    def reload(self) -> None:
        """Read the network file again. Instances go on as they are, and a bad file is refused."""
        if self._read_again:
            self._file = _File.of(self._read_again())
            self._bump()

    def status(
        self, after: int | None = None, counters: bool = False, run: str | None = None
    ) -> AgentStatus:
        """The live instances, once the revision differs from `after` or a second has passed.

        A controller that names its `run` also gets a ticket.
        """
        with self._changed:
            ticket = self._fence.ticket_for(run) if run else None
            self._changed.wait_for(lambda: self._revision != after, _LONG_POLL_S)
            revision = self._revision
            live = [i for _, i in sorted(self._instances.items()) if i.forwarding]
            endings = [log.ending for log in self._logs.values() if log.ending]
        status: AgentStatus = {
            "port": self._port,
            "revision": revision,
            "instances": [_entry(instance, counters) for instance in live],
            "commands": self._file.commands,
            "endings": endings,
        }
        if ticket is not None:
            status["ticket"] = ticket
        return status

    def start(self, number: int, order: Order, ticket: int | None = None) -> InstanceStatus:
        """Have instance `number` run what is ordered, and return once it forwards."""
        function, addresses = self._interpret(order)
        try:
            wanted = Instance(number, function, addresses, order.backends)
            instance = self._find_or_start(wanted, order, ticket)
            instance.wait_started()
        except (Conflict, InputError, StaleTicket):
            raise
        except SluiceError as error:
            raise SluiceError(f"{order.function} cannot start: {error}") from None
        return _entry(instance, counters=False)

    def _interpret(self, order: Order) -> tuple[Function, Mapping[str, str]]:
        """The function to run, and the addresses of the hosts that it names."""
        name, definition = order.function, order.definition
        catalogue, addresses, commands = self._file
        if definition is None:
            if name not in catalogue:
                raise InputError.at("function", unknown("function", name, list(catalogue)))
            return catalogue[name], addresses
        fields = {"name": name, "kind": definition.kind, "config": definition.config}
        fields |= order.model_dump(include={"mhz"}, exclude_none=True)
        if definition.commands:
            if definition.commands != commands.get(name):
                raise Conflict(
                    f"the agent of {self._name} is stale: its network file does not have the"
                    f" controller's commands for {name}"
                )
            fields |= catalogue[name].model_dump(include=COMMANDS)
        return Function.parse(fields), definition.addresses

    def _find_or_start(self, wanted: Instance, order: Order, ticket: int | None) -> Instance:
        number = wanted.number
        while True:
            with self._changed:
                if self._closed:
                    raise SluiceError("the agent is stopping")
                self._instances = {n: i for n, i in self._instances.items() if not i.gone}
                last = self._instances.get(number)
                if last is None:
                    wanted.start(self._uplink, self.shares, self._log(number, order), self._bump)
                    self._instances[number] = wanted
                    return wanted
            if not last.ended:
                if last.function.name != order.function:
                    raise Conflict(f"instance {number} runs {quote(last.function.name)} already")
                if last.digest == wanted.digest or order.definition is None:
                    return last
                self._fence.check(ticket)
            last.stop()  # the old instance must free its MAC addresses before a new one starts

    def _log(self, number: int, order: Order) -> Log:
        """Only a restart goes on with a log, since a number may pass to another's instance."""
        log = self._logs.pop(number, None)
        if not (log and order.restart and log.function == order.function):
            log = Log(number, order.function)
        dead = [n for n in self._logs if n not in self._instances]
        for oldest in dead[:-_MOST_DEAD]:
            del self._logs[oldest]
        self._logs[number] = log
        return log

    def stop(self, number: int, ticket: int | None = None) -> None:
        """End an instance, if there is one with this number, and forget its log."""
        with self._changed:
            self._fence.check(ticket)
            self._logs.pop(number, None)
            instance = self._instances.get(number)
        if instance:
            instance.stop()

    def read_log(self, number: int) -> InstanceLog:
        """The output of an instance that runs, is starting or has died."""
        if (log := self._logs.get(number)) is None:
            raise Missing(f"there is no log of instance {number}")
        return {"function": log.function, "text": log.text}

    def serve(self, number: int, backends: Collection[str]) -> InstanceStatus:
        """Have a balancer give new connections to these backends alone."""
        instance = self._running(number)
        instance.serve(backends)
        return _entry(instance, counters=False)

    def read_state(self, number: int) -> list[Connection]:
        """What another instance needs to take over from this one."""
        with self._connections(number) as connections:
            return connections.read() if connections else []

    def merge_state(self, number: int, state: list[Connection]) -> None:
        """Give an instance the state of another."""
        with self._connections(number) as connections:
            if connections:
                connections.merge(state)

    def _running(self, number: int) -> Instance:
        instance = self._instances.get(number)
        if instance is None or not instance.forwarding:
            raise Missing(f"instance {number} does not run")
        return instance

    @contextmanager
    def _connections(self, number: int) -> Iterator[Connections | None]:
        try:
            yield self._running(number).connections
        except OSError as error:
            raise SluiceError(f"cannot reach the state of instance {number}: {error}") from None

    def close(self) -> None:
        """End every instance, and start no more."""
        with self._changed:
            self._closed = True
        for instance in self._instances.values():
            instance.kill()
        for instance in self._instances.values():
            instance.stop()
        cgroups.remove(self.shares.folder)
        plumbing.unshield(self._uplink)

    def _bump(self) -> None:
        with self._changed:
            self._revision += 1
            self._changed.notify_all()


def _entry(instance: Instance, counters: bool) -> InstanceStatus:
    entry = InstanceStatus(
        number=instance.number,
        function=instance.function.name,
        pid=instance.pid,
        digest=instance.digest,
    )
    if instance.backends is not None:
        entry["backends"] = instance.backends
    if counters:
        entry["counters"] = instance.counters()
    return entry
