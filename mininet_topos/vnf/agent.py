"""A server's agent: starts, stops and reports the instances on it."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Condition

from mininet_topos.vnf import cgroups, plumbing
from mininet_topos.vnf.connections import Connection, Connections
from mininet_topos.vnf.instance import Instance
from mininet_topos.vnf.recipes import recipe_for
from netmodel.agents import AgentStatus, InstanceStatus
from netmodel.errors import InputError, SluiceError, quote, unknown
from netmodel.network import Network, Server

_LONG_POLL_S = 1


class Conflict(SluiceError):
    """The number belongs to an instance of another function."""


class Missing(SluiceError):
    """No instance with the number runs."""


class Agent:
    """Runs the functions of its own copy of the network file, on the interface `uplink`."""

    def __init__(self, network: Network, server: Server, uplink: str, port: int | None) -> None:
        self._catalogue = network.catalogue
        self._addresses = network.with_hosts().addresses
        self._uplink, self._port = uplink, port
        self.shares = cgroups.CpuShares(server.mhz)
        self._instances: dict[int, Instance] = {}
        self._changed = Condition()
        # A random start, or a caller could mistake a restarted agent for an unchanged one.
        self._revision = secrets.randbits(30)
        self._closed = False
        plumbing.shield(uplink)

    def status(self, after: int | None = None, counters: bool = False) -> AgentStatus:
        """The live instances, once the revision differs from `after` or a second has passed."""
        with self._changed:
            self._changed.wait_for(lambda: self._revision != after, _LONG_POLL_S)
            revision = self._revision
            live = [i for _, i in sorted(self._instances.items()) if i.forwarding]
        entries = [_entry(instance, counters) for instance in live]
        return {"port": self._port, "revision": revision, "instances": entries}

    def start(self, number: int, name: str) -> InstanceStatus:
        """Have instance `number` run the named function, and return once it forwards."""
        if name not in self._catalogue:
            raise InputError.at("function", unknown("function", name, list(self._catalogue)))
        try:
            instance = self._find_or_make(number, name)
            instance.wait_started()
        except Conflict:
            raise
        except SluiceError as error:
            raise SluiceError(f"{name} cannot start: {error}") from None
        return _entry(instance, counters=False)

    def _find_or_make(self, number: int, name: str) -> Instance:
        function = self._catalogue[name]
        recipe = recipe_for(function, self._addresses)
        while True:
            with self._changed:
                if self._closed:
                    raise SluiceError("the agent is stopping")
                self._instances = {n: i for n, i in self._instances.items() if not i.gone}
                last = self._instances.get(number)
                if last is None:
                    made = Instance(number, function, recipe, self._uplink, self.shares, self._bump)
                    self._instances[number] = made
                    return made
            if not last.ended:
                if last.function.name != name:
                    raise Conflict(f"instance {number} runs {quote(last.function.name)} already")
                return last
            last.stop()  # the old instance must free its MAC addresses before a new one starts

    def stop(self, number: int) -> None:
        """End an instance, if there is one with this number."""
        if instance := self._instances.get(number):
            instance.stop()

    def read_state(self, number: int) -> list[Connection]:
        """What another instance needs to take over from this one."""
        with self._connections(number) as connections:
            return connections.read() if connections else []

    def merge_state(self, number: int, state: list[Connection]) -> None:
        """Give an instance the state of another."""
        with self._connections(number) as connections:
            if connections:
                connections.merge(state)

    @contextmanager
    def _connections(self, number: int) -> Iterator[Connections | None]:
        instance = self._instances.get(number)
        if instance is None or not instance.forwarding:
            raise Missing(f"instance {number} does not run")
        try:
            yield instance.connections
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
        number=instance.number, function=instance.function.name, pid=instance.pid
    )
    if counters:
        entry["counters"] = instance.counters()
    return entry
