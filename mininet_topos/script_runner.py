"""The program that runs a Mininet script without starting a network, and prints its Topo as JSON.

Its arguments are the script, or "" for Mininet's own shapes, and what `mn --topo` would take.
"""

import inspect
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from itertools import count
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn, TextIO

from mininet import clean, topo, topolib
from mininet.link import Intf
from mininet.net import Mininet
from mininet.node import Node
from mininet.util import splitArgs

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
_USE_A_TOPO = "put the switches, hosts and links in a subclass of Topo"


class _Refused(Exception):
    """An error raised by this program, and reported without the exception's name."""


def _main(script: str, choice: str) -> NoReturn:
    output = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # the script's prints, and its children's, stay out of the answer
    module = sys.modules["__custom__"] = ModuleType("__custom__")
    initialise = Mininet.__init__

    def stop_here(net: Any, *args: Any, **options: Any) -> NoReturn:
        initialise(net, *args, **options)
        line = _last_line(script, traceback.extract_stack())

        def taken() -> Options:
            if not choice and net.topo is None:
                raise _Refused(f"Mininet(...) is given no topo to read; {_USE_A_TOPO}")
            chosen = _choose(module, choice) if choice else net.topo
            return _describe(net, chosen) | {"stopped_at": line}

        _answer(taken, script, output)

    def whole() -> Options:
        if script:
            _execute(script, module)
        else:
            vars(module)["topos"] = _SHAPES
        net = Mininet.__new__(Mininet)
        initialise(net)
        return _describe(net, _choose(module, choice))

    _disarm()
    Mininet.__init__ = stop_here
    _answer(whole, script, output)


def _disarm() -> None:
    """Keep Mininet from touching the machine, and a Topo from filling its memory."""
    parts = count(1)

    def counted(add: Callable[..., Any]) -> Callable[..., Any]:
        def add_one(*args: Any, **options: Any) -> Any:
            if next(parts) > _MOST_PARTS:
                raise _Refused(f"too large: more than {_MOST_PARTS:,} nodes and links")
            return add(*args, **options)

        return add_one

    def nothing(*_args: Any) -> None:
        pass

    def refuse(*_args: Any, **_options: Any) -> NoReturn:
        raise _Refused('this starts a node; move it under `if __name__ == "__main__":`')

    topo.MultiGraph.add_node = counted(topo.MultiGraph.add_node)
    topo.MultiGraph.add_edge = counted(topo.MultiGraph.add_edge)
    Mininet.init = Mininet.build = clean.cleanup = clean.Cleanup.cleanup = nothing
    Node.__init__ = refuse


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
        raise _Refused(f"defines no topology; {_USE_A_TOPO}")
    if not name and len(choices) == 1:
        [build] = choices.values()
    elif not (build := (defined | listed).get(name)):
        problem = f"has no topology {name!r}" if name else "has several topologies"
        names = ", ".join(map(str, choices))
        raise _Refused(f"{problem}; add :NAME to the file's name, with one of {names}")
    return build(*args, **options)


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
        text = json.dumps({"error": _explain(error, script)})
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
    _main(*sys.argv[1:])
