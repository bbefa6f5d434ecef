"""How the time and the memory that reading takes grow with a file.

Networks of 2,000 and 20,000 links are read in five formats, and as many requests in four. Time is
the least CPU time of three rounds, and memory is `tracemalloc`'s peak.
"""

import json
import random
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx
import openpyxl
import yaml

from benchmarks.report import Result, first_seed
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices
from netmodel.request import Arrival
from sluice.networks import load_network

_SMALL, _ROUNDS = 2_000, 3
Reading = Callable[[], object]


def _networks(folder: Path, size: int) -> Iterator[tuple[str, Reading]]:
    graph = nx.relabel_nodes(nx.gnm_random_graph(size // 2, size, first_seed()), "s{}".format)
    nx.set_edge_attributes(graph, 100, "capacity")
    links = [{"a": a, "b": b, "mbps": 100} for a, b in graph.edges]
    for name, text in {
        "YAML": yaml.safe_dump({"switches": list(graph), "links": links}),
        "GraphML": "\n".join(nx.generate_graphml(graph)),
        "GML": "\n".join(nx.generate_gml(graph)),
        "node-link JSON": json.dumps(nx.node_link_data(graph, edges="links")),
        "an edge list": "\n".join(nx.generate_edgelist(graph)),
    }.items():
        (path := folder / f"network {size} {name}").write_text(text)
        yield f"a network in {name}", partial(load_network, str(path))


def _requests(folder: Path, size: int) -> Iterator[tuple[str, Reading]]:
    rng, header = random.Random(first_seed()), ["source", "destinations", "mbps"]
    rows = [[*(f"h{n}" for n in rng.sample(range(99), 2)), str(i + 1)] for i in range(size)]
    records = [dict(zip(header, row, strict=True)) for row in rows]
    book = openpyxl.Workbook()
    for row in header, *rows:
        book.active.append(row)
    book.save(path := folder / f"{size}.xlsx")
    yield "requests in .xlsx", partial(read_requests, path, Arrival)
    for name, text in {
        "CSV": "\n".join(map(",".join, [header, *rows])),
        "JSON Lines": "\n".join(map(json.dumps, records)),
        "YAML": yaml.safe_dump(records),
    }.items():
        (path := folder / f"requests {size} {name}").write_text(text)
        yield f"requests in {name}", partial(read_requests, path, Arrival)


def _seconds(read: Reading, times: int) -> float:
    """Mean CPU seconds per read. Repeating the small file gives both sizes the same noise."""
    start = time.process_time()
    for _ in range(times):
        read()
    return (time.process_time() - start) / times


def _peak_mb(read: Reading) -> float:
    tracemalloc.start()
    try:
        read()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def run() -> Iterator[Result]:
    """Ten times the links or requests, in each format."""
    with tempfile.TemporaryDirectory() as name, collecting_notices():
        for write in _networks, _requests:
            small, large = (dict(write(Path(name), size)) for size in (_SMALL, 10 * _SMALL))
            for what in small:
                pair = small[what], large[what]
                rounds = [list(map(_seconds, pair, (10, 1))) for _ in range(_ROUNDS)]
                times, peaks = map(min, zip(*rounds, strict=True)), map(_peak_mb, pair)
                for measure, unit, (few, many) in ("time", "s", times), ("memory", "MB", peaks):
                    detail = f"{many:.2f} against {few:.2f} {unit}"
                    yield Result(f"Ten times {what}, {measure}", many / few, None, 12, detail)
