"""The program that runs a Mininet script without starting a network, and prints that as JSON.

Its arguments are the script, or "" for Mininet's own shapes; what `mn --topo` would take; and the
name under which to run the script, which is `__main__` for all of it.
"""

import inspect
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn, TextIO

from mininet import cli, topo, topolib
from mininet.link import Intf
from mininet.net import Mininet
from mininet.node import Node
from mininet.util import splitArgs

from mininet_topos.stand_ins import returning, spare_the_machine, stand_in_for_nodes

Options = dict[str, Any]

_SHAPES = {
    "linear": topo.LinearTopo,
    "minimal": topo.MinimalTopo,
    "reversed": topo.SingleSwitchReversedTopo,
    "single": topo.SingleSwitchTopo,
    "torus": topolib.TorusTopo,
    "tree": topolib.TreeTopo,
}
_MOST_PARTS = 100_000
_LONGEST_MESSAGE = 400
#: What a script calls once its network is complete.
_EXPERIMENTS = (
    "stop", "interact", "ping", "pingFull", "iperf", "monitor", "runCpuLimitTest",
    "configLinkStatus", "delLink", "delNode",
)  # fmt: skip


class _Refused(Exception):
    """An error raised by this program, and reported without the exception's name."""


class _NoTopo(_Refused):
    """Which network is meant can only be told from the script's main part, if at all."""


class _Reading:
    """One run of a script. It ends with an answer as soon as the network is complete."""

    def __init__(self, script: str, choice: str, name: str) -> None:
        self._script, self._choice = script, choice
        self._whole = name == "__main__"
        self._output = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)  # the script's prints, and its children's, stay out of the answer
        self._module = sys.modules[name] = ModuleType(name)
        self._initialise = Mininet.__init__
        self._net: Any = None

    def run(self) -> NoReturn:
        """Run it, and print the answer."""
        _limit_parts()
        stand_in_for_nodes(self._stop)
        text = Path(self._script).read_bytes() if self._script else b""
        # A script that builds its network by hand also starts it, and may run `mn -c` first.
        builds_by_hand = b".addSwitch" in text and b"Topo" not in text
        if self._whole or builds_by_hand:
            spare_the_machine(self._stop)
        Mininet.__init__ = lambda net, *args, **options: self._begin(net, args, options)
        cli.CLI.__init__ = lambda *_args, **_options: self._stop()
        for name in _EXPERIMENTS:
            setattr(Mininet, name, lambda *_args, **_options: self._stop())
        _answer(self._to_its_end, self._script, self._output)

    def _to_its_end(self) -> Options:
        try:
            if self._script:
                _execute(self._script, self._module)
            else:
                vars(self._module)["topos"] = _SHAPES
        except (Exception, SystemExit) as error:
            # What a script does with its running network may well fail, since none is running.
            if isinstance(error, _Refused) or not (self._net and self._net.built):
                raise
            return _built(self._net) | {"failed": _explain(error, self._script)}
        if self._net is not None:
            return _built(self._net)
        if self._whole:
            raise _NoTopo("makes no Mininet(...)")
        net = Mininet.__new__(Mininet)
        self._initialise(net)
        return _describe(net, _choose(self._module, self._choice))

    def _begin(self, net: Any, args: Any, options: Options) -> None:
        """Stands in for `Mininet(...)`. It answers at once, unless the script may add more."""
        if self._net is not None and self._net.built:
            self._stop()
        given = args[0] if args else options.get("topo")
        if self._whole or (given is None and not self._choice):
            spare_the_machine(self._stop)
            self._net = net
            self._initialise(net, *args, **options)
            return
        Mininet.build = returning()
        self._initialise(net, *args, **options)
        line = _last_line(self._script, traceback.extract_stack())

        def taken() -> Options:
            chosen = _choose(self._module, self._choice) if self._choice else net.topo
            return _describe(net, chosen) | {"stopped_at": line}

        _answer(taken, self._script, self._output)

    def _stop(self) -> NoReturn:
        _answer(lambda: _built(self._net), self._script, self._output)


def _limit_parts() -> None:
    """Keep a script from filling the memory."""

    def counted(add: Callable[..., Any], parts: Iterator[int]) -> Callable[..., Any]:
        def add_one(*args: Any, **options: Any) -> Any:
            if next(parts) > _MOST_PARTS:
                raise _Refused(f"too large: more than {_MOST_PARTS:,} nodes and links")
            return add(*args, **options)

        return add_one

    planned, made = count(1), count(1)
    topo.MultiGraph.add_node = counted(topo.MultiGraph.add_node, planned)
    topo.MultiGraph.add_edge = counted(topo.MultiGraph.add_edge, planned)
    Node.__init__ = counted(Node.__init__, made)
    Mininet.addLink = counted(Mininet.addLink, made)


def _execute(script: str, module: ModuleType) -> None:
    module.__file__ = script
    sys.argv = [script]
    sys.path.insert(0, str(Path(script).resolve().parent))
    exec(compile(Path(script).read_bytes(), script, "exec"), vars(module))


def _choose(module: ModuleType, choice: str) -> Any:
    name, args, options = splitArgs(choice)
    listed = vars(module).get("topos") or {}
    if not isinstance(listed, dict):
        raise _Refused("`topos` must be a dictionary, as in topos = {'mine': MyTopo}")
    defined = {
        value.__name__: value
        for value in vars(module).values()
        if inspect.isclass(value)
        and issubclass(value, topo.Topo)
        and value.__module__ == module.__name__
    }
    choices = listed or defined
    if not choices:
        raise _NoTopo("defines no topology: it has no subclass of Topo, and makes no Mininet(...)")
    if not name and len(choices) == 1:
        [(name, build)] = choices.items()
    else:
        build = (defined | listed).get(name)
        if not build:
            problem = f"has no topology {name!r}" if name else "has several topologies"
            names = ", ".join(map(str, choices))
            raise _NoTopo(f"{problem}; add :NAME to the file's name, with one of {names}")
    if needed := _lacking(build, args, options):
        cure = ",".join([choice or name, *(f"{parameter}=..." for parameter in needed)])
        if hasattr(module, "__file__"):  # Mininet's own shapes are in no script
            cure = f"{Path(str(module.__file__)).name}:{cure}"
        raise _NoTopo(f"{name} needs a value for {', '.join(needed)}; name it as {cure}")
    return build(*args, **options)


def _lacking(build: Any, args: list[Any], options: Options) -> list[str]:
    """The parameters of a topology that have no default, and are not given."""
    if getattr(build, "__init__", None) is topo.Topo.__init__:
        build = partial(build.build, None)
    try:
        signature = inspect.signature(build)
        given = signature.bind_partial(*args, **options).arguments
    except (TypeError, ValueError):  # the call itself will say what is wrong
        return []
    return [
        name
        for name, parameter in signature.parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and name not in given
    ]


def _built(net: Any) -> Options:
    """The nodes and links that a script has made, in the form that `_describe` gives."""
    if net is None:
        raise _NoTopo("makes no Mininet(...)")
    if not net.built:
        net.build()
    nodes = [*net.switches, *net.hosts]
    known = set(nodes)
    cables = (interface.link for node in nodes for interface in node.intfList())
    ordered = dict.fromkeys([*net.links, *filter(None, cables)])
    links = [k for k in ordered if k.intf1 and {k.intf1.node, k.intf2.node} <= known]
    return {
        "switches": {s.name: s.params | {"cls": type(s), "dpid": s.dpid} for s in net.switches},
        "hosts": {h.name: h.params | {"cls": type(h), "ip": None, "mac": None} for h in net.hosts},
        "links": [{"cls": type(k), **_end(k.intf1, "1"), **_end(k.intf2, "2")} for k in links],
    }


def _end(interface: Any, side: str) -> Options:
    node, given = interface.node, interface.params
    options = {name: given[name] for name in given if name not in ("moveIntfFn", "mac")}
    end = {"node": node.name, "port": node.ports[interface], "intfName": interface.name}
    end |= {"addr": interface.mac, "params": options | {"ip": interface.ip}}
    return {name + side: value for name, value in end.items()}


def _describe(net: Any, chosen: Any) -> Options:
    """The options that Mininet would make each node and link with, in its order."""
    if not isinstance(chosen, topo.Topo):
        raise _Refused(f"the topology must be a Topo, not {type(chosen).__name__}")
    hosts = {}
    for name in chosen.hosts():
        given = _with_class(chosen.nodeInfo(name), net.host)
        # A stand-in for the class returns Mininet's default addresses, and starts no host.
        defaults = net.addHost(name, cls=lambda _name, **options: options)
        hosts[name] = defaults | given
    every_link = {} if net.intf is Intf else {"intf": net.intf}
    links = chosen.links(sort=True, withInfo=True)
    return {
        "switches": {s: _with_class(chosen.nodeInfo(s), net.switch) for s in chosen.switches()},
        "hosts": hosts,
        "links": [every_link | _with_class(options, net.link) for _, _, options in links],
    }


def _with_class(options: Options, default: Any) -> Options:
    cls = options.get("cls") or default
    if isinstance(cls, partial):
        options, cls = cls.keywords | options, cls.func
    return options | {"cls": cls}


def _answer(work: Callable[[], Options], script: str, output: TextIO) -> NoReturn:
    try:
        text = json.dumps(work(), skipkeys=True, default=_plain)
    except BaseException as error:
        text = json.dumps({"error": _explain(error, script), "no_topo": isinstance(error, _NoTopo)})
    print(text, file=output, flush=True)
    os._exit(0)  # runs none of the script's `finally` blocks, and waits for none of its threads


def _plain(value: Any) -> Any:
    if getattr(value, "ndim", None) == 0:  # one of NumPy's numbers
        return value.item()
    return getattr(value, "__name__", None) or repr(value)


def _explain(error: BaseException, script: str) -> str:
    frames = [*traceback.extract_stack(), *traceback.extract_tb(error.__traceback__)]
    line, message = _last_line(script, frames), str(error)
    if isinstance(error, SyntaxError) and error.filename == script:
        line, message = error.lineno, f"{error.msg} (the script is read as Python 3)"
    if not isinstance(error, _Refused):
        message = f"{type(error).__name__}: {message}".removesuffix(": ")
    message = " ".join(message.split())[:_LONGEST_MESSAGE]
    return f"line {line}: {message}" if line else message


def _last_line(script: str, frames: Iterable[traceback.FrameSummary]) -> int | None:
    return next((f.lineno for f in reversed(list(frames)) if f.filename == script), None)


if __name__ == "__main__":
    _Reading(*sys.argv[1:]).run()
