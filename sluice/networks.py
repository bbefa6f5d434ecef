"""Loads a network from a NETWORK argument: a file, script, example, real map or generator."""

import math
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mininet_topos.custom import SHAPES, read_script, read_shape
from mininet_topos.examples import EXAMPLES
from mininet_topos.miniedit import from_miniedit
from netmodel.errors import InputError, SluiceError, quote, shorten, unknown
from netmodel.files.catalogue import COLLECTIONS, real_network
from netmodel.files.measures import Hints
from netmodel.files.network import read_network
from netmodel.files.values import normalise
from netmodel.network import Network

Types = dict[str, type[int] | type[float]]

#: Each generator's parameters, with their types.
_PARAMETERS: dict[str, Types] = {
    "waxman": {"degree": float, "seed": int, "servers": int},
    "ba": {"links_per_switch": int, "seed": int, "servers": int},
    "fattree": {"seed": int, "servers": int},
}
_REAL_PARAMETERS: Types = {"seed": int, "servers": int}
_SWITCHES_PER_SERVER = 10
_FORMS = "zoo:Geant2012, sndlib:geant, waxman:100, ba:100, fattree:4 or tree,2"
#: Matches FILE.py or FILE.py:TOPO, where TOPO is what `mn --topo` would be given.
SCRIPT = re.compile(r"(.+?\.py)(?::(.*))?", re.IGNORECASE)
#: In a generated network's name, it stands for the seed of a trial or an episode.
SEED = "{seed}"


def load_network(spec: str) -> Network:
    """The network that `spec` names: a file, an example, a real network or a generated one.

    A `.py` file is a Mininet script, and is run.
    """
    if is_file(spec) and spec.lower().endswith(".py"):
        return read_script(Path(spec))
    if (name := file_in(spec)) and not name.lower().endswith(".py"):
        try:
            hints = _hints(_options(spec[len(name) :].split(",")[1:], list(Hints.model_fields)))
        except InputError as error:
            raise SluiceError(f"{name}: {error}") from None
        return read_network(Path(name), hints, from_miniedit)
    if script := SCRIPT.fullmatch(spec):
        return read_script(Path(script[1]), script[2] or "")
    if spec in EXAMPLES:
        return read_network(EXAMPLES[spec])
    if spec.partition(",")[0] in SHAPES:
        return read_shape(spec)
    kind, colon, rest = spec.partition(":")
    kind = kind.lower()
    first, *options = rest.split(",")
    try:
        if kind in COLLECTIONS:
            return _real(kind, first.strip(), options)
        if kind in _PARAMETERS:
            return _generate(kind, first, _parameters(options, _PARAMETERS[kind]))
    except InputError as error:
        raise SluiceError(f"{shorten(spec)}: {error}") from None
    if kind in SHAPES:
        raise SluiceError(f"{shorten(spec)}: a Mininet shape takes commas, as in tree,2")
    if colon:
        raise SluiceError(unknown("kind of network", kind, [*COLLECTIONS, *_PARAMETERS]))
    raise SluiceError(
        f"{quote(spec)} is neither a file nor an example ({', '.join(EXAMPLES)}),"
        f" nor a name such as {_FORMS}"
    )


def reader_of(spec: str) -> Callable[[], Network] | None:
    """What loads a network again; None if it came through a pipe, which is empty by now."""
    name = file_in(spec)
    return None if name and not Path(name).is_file() else partial(load_network, spec)


def is_file(spec: str) -> bool:
    """Whether `spec` is the path of a file or a pipe."""
    # Unlike Path's, these tests do not raise on a name that is too long.
    return os.path.exists(spec) and not os.path.isdir(spec)  # noqa: PTH110, PTH112


def file_in(spec: str) -> str | None:
    """The file that `spec` names, before any `,name=value`."""
    name = spec if is_file(spec) else re.split(r",\s*\w+\s*=", spec)[0]
    return name if is_file(name) else None


def _options(options: list[str], known: list[str]) -> dict[str, str]:
    given: dict[str, str] = {}
    for option in options:
        name, _, text = map(str.strip, option.partition("="))
        if name not in known:
            raise InputError.at((), unknown("parameter", name, known))
        if name in given:
            raise InputError.at(name, "is given twice")
        given[name] = text
    return given


def _parameters(options: list[str], types: Types) -> dict[str, float]:
    return _numbers(_options(options, list(types)), types)


def _numbers(given: dict[str, str], types: Types) -> dict[str, float]:
    return {name: _number(name, given[name], kind) for name, kind in types.items() if name in given}


def _hints(given: dict[str, str]) -> Hints:
    return Hints.parse(
        normalise({k: v for k, v in given.items() if k in Hints.model_fields}, Hints)
    )


def _real(collection: str, name: str, options: list[str]) -> Network:
    texts = _options(options, [*_REAL_PARAMETERS, "default_mbps", "default_delay_ms"])
    given = _numbers(texts, _REAL_PARAMETERS)
    network = real_network(collection, name, _hints(texts))
    if "servers" not in given:
        return network
    from netmodel.generators import with_servers

    return with_servers(network, int(given["servers"]), int(given.get("seed", 0)))


def _generate(kind: str, first: str, given: dict[str, float]) -> Network:
    from netmodel import generators  # brings in NumPy, which the other forms do without

    size = int(_number("k" if kind == "fattree" else "n", first, int))
    seed = int(given.get("seed", 0))
    if kind == "waxman":
        network = generators.waxman(size, given.get("degree", 4), seed)
    elif kind == "ba":
        links = int(given.get("links_per_switch", min(2, size - 1)))
        network = generators.barabasi_albert(size, links, seed)
    else:
        network = generators.fat_tree(size)
    servers = int(given.get("servers", math.ceil(len(network.switches) / _SWITCHES_PER_SERVER)))
    return generators.with_servers(generators.with_random_capacities(network, seed), servers, seed)


def _number(name: str, text: str, kind: type[int] | type[float]) -> float:
    try:
        return kind(text)
    except ValueError:
        wanted = "a whole number" if kind is int else "a number"
        raise InputError.at(name, f"must be {wanted}, not {quote(text)}") from None
