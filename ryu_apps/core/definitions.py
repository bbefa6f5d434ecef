"""Judges instances and agents by the functions in the controller's own network file."""

from collections.abc import Mapping

from netmodel.agents import InstanceStatus
from netmodel.definitions import Definition
from ryu_apps.core.known_network import KnownNetwork
from ryu_apps.core.site import Site

_CURE = "restart it with the controller's network file"


class Definitions:
    """An agent is stale if it lacks the file's commands, or cannot say what it runs."""

    def __init__(self, network: KnownNetwork) -> None:
        self._network, self._symptoms = network, network.symptoms
        self._wanted: dict[str, Definition] = {}
        #: The digests of earlier files. Their instances may run until they have been replaced.
        self._superseded: set[str] = set()
        #: The numbers of such instances that are not to wait for that.
        self.cut_short: set[int] = set()
        self.read()

    def read(self) -> None:
        """Take on the file as it is now."""
        declared = self._network.declared
        self._superseded.update(definition.digest for definition in self._wanted.values())
        self.cut_short.clear()
        self._functions = declared.catalogue if declared.servers else {}
        addresses = declared.with_hosts().addresses if declared.servers else {}
        self._wanted = {name: Definition.of(f, addresses) for name, f in self._functions.items()}
        self._checked = [name for name, f in self._functions.items() if f.ready or f.health]

    def get(self, function: str) -> Definition | None:
        """What to send to an agent."""
        return self._wanted.get(function)

    def is_slow(self, function: str) -> bool:
        """Whether a start waits for a `ready` command."""
        return function in self._functions and self._functions[function].ready is not None

    def may_run(self, status: InstanceStatus) -> bool:
        """Whether an instance is current, or is waiting to be replaced."""
        waiting = status.get("digest") in self._superseded
        return self.is_current(status) or (waiting and status["number"] not in self.cut_short)

    def is_current(self, status: InstanceStatus) -> bool:
        """False if an instance is known to run something else than the file says."""
        if "digest" not in status:  # its agent is from before `ready` and `health`
            return status["function"] not in self._checked
        wanted = self._wanted.get(status["function"])
        return wanted is not None and status["digest"] == wanted.digest

    def compare(self, site: Site, commands: Mapping[str, str] | None) -> None:
        """Take note of the digests that an agent gives of its commands, if it gives any."""
        name, site.takes_names_only = site.server.name, commands is None
        stale = f"the agent of {name} is stale"
        if commands is None:
            cure = f"upgrade it, and {_CURE}"
            refusal = f"{stale}: its release has no `ready` or `health`; {cure}"
            site.refusals = dict.fromkeys(self._checked, refusal)
            finding = (
                f"{stale}: its release runs functions from its own network file, which cannot be "
                f"compared, and none that has `ready` or `health`; {cure}"
            )
        else:
            wanted = self._wanted.items()
            differing = [f for f, d in wanted if d.commands and d.commands != commands.get(f)]
            lack = f"{stale}: its network file does not have the controller's commands for"
            site.refusals = {function: f"{lack} {function}; {_CURE}" for function in differing}
            finding = f"{lack} {', '.join(differing)}; {_CURE}"
        if site.takes_names_only or site.refusals:
            self._symptoms.note("stale_agent", name, finding)
        else:
            self._symptoms.clear("stale_agent", name)
