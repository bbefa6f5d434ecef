"""Series of traffic matrices: each format, and the requests that follow them."""

import gzip
from collections import Counter

import pytest

from netmodel.errors import SluiceError
from netmodel.files.matrices import read_matrices
from netmodel.files.network import read_network
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices
from netmodel.network import Network
from netmodel.request import Arrival
from netmodel.workloads import Workload, generate, sized

NAMES = "a", "b", "c"
NETWORK = Network.parse(
    {
        "switches": [{"name": name} for name in NAMES],
        "links": [{"a": "a", "b": "b"}, {"a": "b", "b": "c"}],
    }
)
SERIES = [{("a", "b"): 300.0, ("c", "a"): 100.0}, {("a", "b"): 50.0, ("b", "c"): 750.0}]
PLACE = {name: place for place, name in enumerate(NAMES)}


def sndlib_native(matrix):
    demands = "".join(f" d ( {a} {b} ) 1 {mbps} UNLIMITED\n" for (a, b), mbps in matrix.items())
    return f"?SNDlib native format\nMETA (\n unit = MBITPERSEC\n)\nDEMANDS (\n{demands})\n"


def sndlib_xml(matrix):
    demands = "".join(
        f"<demand><source>{a}</source><target>{b}</target>"
        f"<demandValue> {mbps / 1000} </demandValue></demand>"
        for (a, b), mbps in matrix.items()
    )
    meta = "<meta><unit>GBITPERSEC</unit></meta>"
    return f'<network xmlns="urn:x">{meta}<demands>{demands}</demands></network>'


def totem(matrix):
    demands = "".join(
        f'<src id="{PLACE[a] + 1}"><dst id="{PLACE[b] + 1}">{mbps * 1000}</dst></src>'
        for (a, b), mbps in matrix.items()
    )
    info = '<info><units><unit type="bandwidth" value="kbps"/></units></info>'
    return f"<TrafficMatrixFile>{info}<IntraTM>{demands}</IntraTM></TrafficMatrixFile>"


def repetita(matrix):
    rows = [f"d {PLACE[a]} {PLACE[b]} {mbps * 1000:.0f}\n" for (a, b), mbps in matrix.items()]
    return f"DEMANDS {len(rows)}\nlabel src dest bw\n{''.join(rows)}"


def square(matrix):
    return "".join(" ".join(str(matrix.get((a, b), 0)) for b in NAMES) + "\n" for a in NAMES)


def flat(matrix):
    return square(matrix).split()


def long_form(header, row, times=(0, 1)):
    rows = (
        row.format(time, a, b, mbps, kbps=mbps * 1000)
        for time, matrix in zip(times, SERIES, strict=True)
        for (a, b), mbps in matrix.items()
    )
    return "\n".join([header, *reversed(list(rows))])


def read(path):
    series = read_matrices(str(path), NETWORK)
    return [
        {series.pairs[pair]: pytest.approx(mbps) for pair, mbps in zip(*matrix, strict=True)}
        for matrix in series.matrices
    ]


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "series.csv").write_text(long_form("time,src,dst,mbps", "{},{},{},{}"))
    return path


@pytest.mark.parametrize("write", [sndlib_native, sndlib_xml, totem, repetita, square])
def test_a_folder_is_read_in_order_of_name(write, tmp_path):
    (tmp_path / "README").write_text("Matrices of 2005,\nas measured.\n")
    for name, matrix in zip(("tm9", "tm10"), SERIES, strict=True):
        (tmp_path / name).write_text(write(matrix))
    with collecting_notices() as notices:
        assert read(tmp_path) == SERIES
    assert any("skipped: README" in message for message in notices)
    assert read(tmp_path / "tm1*") == SERIES[1:]


@pytest.mark.parametrize(
    ("text", "assumed"),
    [
        (long_form("time,source,destination,mbps", "{},{},{},{}", (9, 10)), None),
        (long_form("t\tsrc\tdst\tDemand (kbps)", "{0}\t{1}\t{2}\t{kbps}"), None),
        (long_form("Date;From;To;Value", "{};{};{};{}", ("2005-01-09", "2005-01-10")), "Mbit/s"),
        ("\n".join(" ".join(flat(matrix)) for matrix in SERIES), "in the order a, b, c"),
        ("\n".join(",".join(["2005-01-01 00:00", *flat(m)]) for m in SERIES), "for a time"),
        ("\n".join(" ".join(f"{x} 1 2 3 4" for x in flat(m)) for m in SERIES), "five numbers"),
    ],
)
def test_one_file_holds_a_series_and_assumptions_are_told(text, assumed, tmp_path):
    (path := tmp_path / "series.gz").write_bytes(gzip.compress(text.encode()))
    with collecting_notices() as notices:
        assert read(path) == SERIES
    assert any(assumed in message for message in notices) if assumed else not notices


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,source,destination,mbps\n0,a,b,1\n0,a,c,-1\n", "line 3: traffic must be"),
        ("time,source,destination,mbps\n0,a,b,nan\n", "line 2: traffic must be"),
        ("time,source,destination,mbps\n0,a,b\n", "line 2: 3 cells for 4"),
        ("time,source,destination,mbps\n0,a,z,1\n", "unknown switch or host 'z'"),
        ("time,source,destination,mbps\n0,1,4,1\n", "numbered up to 4"),
        ("time,source,destination,mbps\n0,a,a,1\n", "no traffic between"),
        ("time,source,destination,traffic (bytes)\n0,a,b,1\n", "is not a rate"),
        ("1 2 3 4\n1 2 3 4\n", "line 1: it has 4 numbers"),
        ("1 2 3 4 5 6 7 8 9\n1 2 3 4 5 6 7 8 9 10\n", "line 2: it has 10 numbers"),
        (totem(SERIES[0])[:-5], "not well-formed"),
        ("", "no traffic matrices"),
    ],
)
def test_a_bad_file_is_refused(text, complaint, tmp_path):
    (path := tmp_path / "series").write_text(text)
    with pytest.raises(SluiceError, match=complaint):
        read(path)


def test_a_folder_in_two_formats_is_refused(tmp_path):
    (tmp_path / "1.txt").write_text(sndlib_native(SERIES[0]))
    (tmp_path / "1.xml").write_text(sndlib_xml(SERIES[0]))
    with pytest.raises(SluiceError, match="choose files by a pattern"):
        read(tmp_path)


def test_a_file_that_has_changed_is_read_again(path):
    assert read(path) == SERIES
    path.write_text(square(SERIES[1]))
    assert read(path) == SERIES[1:]


def test_totems_map_has_the_nodes_of_its_matrices(tmp_path):
    links = "".join(
        f'<link><from node="{a}"/><to node="{b}"/><bw>5000</bw></link>' for a, b in ("21", "12")
    )
    (path := tmp_path / "map.xml").write_text(
        '<domain><info><units><unit type="bandwidth" value="kbps"/></units></info><topology>'
        f'<nodes><node id="2"/><node id="1"/></nodes><links>{links}</links></topology></domain>'
    )
    network = read_network(path)
    assert [link.mbps for link in network.links] == [5]
    path.write_text(totem({("a", "b"): 1}))
    assert read_matrices(str(path), network).pairs == [("1", "2")]


def offered(demands, slots):
    """The Mbit/s of each matrix and pair, by Little's law."""
    mbps = Counter()
    for demand in demands:
        key = demand.slot // slots, demand.source.name, demand.targets[0].name
        mbps[key] += demand.kbps / 1000 * demand.slots / slots
    return mbps


@pytest.mark.parametrize(
    ("fields", "scale"),
    [
        ({"max_slots": 4}, 1),
        ({"mean_slots": 1.5, "matrix_scale": 0.5}, 0.5),
        # In the mean of the series, the busiest link has 375 of its 1,000 Mbit/s.
        ({"max_slots": 8, "load": 0.75}, 2),
    ],
)
def test_each_pair_is_offered_its_traffic_in_turn(fields, scale, path):
    workload = Workload(matrices=path, matrix_slots=1000, **fields)
    demands = generate(NETWORK, workload)
    assert offered(demands, 1000) == {
        (number, *pair): pytest.approx(mbps * scale, rel=0.05, abs=10 * scale)
        for number, matrix in enumerate(SERIES)
        for pair, mbps in matrix.items()
    }
    assert [d.slot for d in demands] == sorted(d.slot for d in demands)


def test_a_count_takes_the_first_requests_and_sizing_twice_changes_nothing(path):
    demands = generate(NETWORK, Workload(matrices=path))
    assert generate(NETWORK, Workload(matrices=path, count=50)) == demands[:50]
    assert generate(NETWORK, sized(NETWORK, Workload(matrices=path))) == demands


def test_nothing_arrives_during_an_empty_matrix(path):
    path.write_text("\n".join(" ".join(flat(matrix)) for matrix in ({}, SERIES[0], {})))
    assert {d.slot // 100 for d in generate(NETWORK, Workload(matrices=path))} == {1}


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"matrix_scale": 1e9}, "the limit is 10,000,000"),
        ({"matrix_scale": 1e-9}, "comes to no request"),
        ({"matrix_scale": 2, "load": 1}, "matrix_scale"),
        ({"day": 10}, "day"),
        ({"matrices": None, "matrix_slots": 5}, "needs matrices"),
    ],
)
def test_a_workload_that_makes_no_sense_is_refused(fields, complaint, path):
    with pytest.raises(SluiceError, match=complaint):
        generate(NETWORK, Workload(**{"matrices": path} | fields))


def test_matrices_that_are_given_as_requests_get_a_hint(path):
    with collecting_notices() as notices:
        read_requests(path, Arrival)
    assert any("--matrices" in message for message in notices)
    for write in sndlib_native, sndlib_xml, totem, square:
        path.write_text(write(SERIES[0]))
        for given in path, path.parent:
            with pytest.raises(SluiceError, match="--matrices"):
                read_requests(given, Arrival)
