import gc
import json
from functools import partial

import openpyxl
import pandas
import pytest
import yaml
from typer.testing import CliRunner

from netmodel.errors import SluiceError
from netmodel.fields import Many
from netmodel.files.network import read_network
from netmodel.files.requests import read_requests
from netmodel.files.text import collecting_notices
from netmodel.request import Arrival, Request
from sluice.cli import app

ITEMS = [
    {"id": "7", "source": "1", "destinations": ["2", "New York"], "mbps": 2.5, "slots": 3},
    {"source": "é", "destinations": ["b"], "mbps": 1, "match": {"protocol": "udp", "dst_port": 53}},
]
A, B = (json.dumps(item, ensure_ascii=False) for item in ITEMS)
TABLE = (
    "id,source,destinations,mbps,slots,protocol,match.dst_port\r\n"
    "7, 1,2 'New York',2.5,3,,\r\n,,,,,,\r\n,é,b,1,,udp,53\r\n"
)
HEADER = "source,destinations,mbps\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text, model=Arrival):
        (tmp_path / name).write_bytes(text.encode(errors="surrogateescape"))
        return read_requests(tmp_path / name, model)

    return read


@pytest.mark.parametrize(
    ("name", "text", "lines"),
    [
        ("r.jsonl", f"{A}\n\n{B}\n", [1, 3]),
        ("r.json", f"{A}\n{B}", [1, 2]),
        ("r.json", f"[{A},{B}]", [1, 1]),
        ("r.json", f'{{\n"requests": [\n{A}\n,\n{B}\n]\n}}\n', [3, 5]),
        ("r.csv", "\ufeff" + TABLE, [2, 4]),
        ("piped", TABLE, [2, 4]),
        ("piped", f"{A}\n{B}", [1, 2]),
    ],
)
def test_every_format_gives_the_same_requests(read, name, text, lines):
    assert read(name, text) == list(zip(lines, map(Arrival.parse, ITEMS), strict=True))


def test_one_indented_request(read):
    assert read("r.json", json.dumps(ITEMS[0], indent=1)) == [(1, Arrival.parse(ITEMS[0]))]


@pytest.mark.parametrize(
    ("name", "text"), [("r.jsonl", "\n"), ("r.json", "[ ]"), ("r.csv", ""), ("r.csv", HEADER)]
)
def test_no_requests(read, name, text):
    assert read(name, text) == []


def test_columns_follow_the_model(read):
    class Extended(Request):
        stops: Many[int] | None = None
        urgent: bool = False

    [(_, request)] = read(
        "r.csv", "source,destinations,mbps,stops,urgent\na,b,1,4 5,TRUE", Extended
    )
    assert (request.stops, request.urgent) == ((4, 5), True)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("r.jsonl", f"{A}\n{A.replace('2.5', 'true')}", "line 2: mbps: must be a valid number"),
        ("r.jsonl", f"{A}\n{A.replace('2.5', 'NaN')}", "line 2: mbps"),
        ("r.jsonl", f"{A}\n{A[:-1]}\n{B}", "line 2: not valid JSON"),
        ("r.jsonl", f"{A}\n{A}{B}", "line 2: not valid JSON"),
        ("r.jsonl", f"{A}\n3", "line 2: must be an object"),
        ("r.jsonl", f"{A}\n\udcff", "line 2: not UTF-8"),
        ("r.json", f"[{A},\n{B.replace('53', '0')}]", "line 2: match.dst_port"),
        ("r.json", f"[{A},\n]", "line 2: not valid JSON"),
        ("r.json", f"[{A}\n{B}]", "line 2: .*expected a comma"),
        ("r.json", '{"requests": 3}', "line 1: requests: must be a list"),
        ("r.json", "[" * 100_000, "line 1: .*nested too deeply"),
        ("r.csv", "source,destinatons", "line 1: unknown column .*did you mean 'destinations'"),
        ("r.csv", "protocol,match.protocol", "line 1: two columns give protocol"),
        ("r.csv", HEADER + "a,b,fast", "line 2: mbps: .*'fast'"),
        ("r.csv", HEADER + "a,b,nan", "line 2: mbps"),
        ("r.csv", HEADER + "a,b,1\na,b", "line 3: mbps: is required"),
        ("r.csv", HEADER + "a,b,c,1", "line 2: 4 cells for 3 columns"),
        ("r.csv", HEADER + 'a,"b,1\na,b,1', "line 2: not valid CSV"),
    ],
    ids=lambda value: ascii(value[-20:]),
)
def test_a_fault_is_located(read, name, text, message):
    with pytest.raises(SluiceError, match=f"{name}: {message}"):
        read(name, text)
    assert gc.isenabled()


FRAME = pandas.DataFrame(
    [
        {"id": "é", "source": "h1", "destinations": ["h2", "New York"], "mbps": 10.5},
        {"source": "h2", "destinations": ["h3"], "mbps": 1500, "match": {"protocol": "udp"}}
        | {"dst_port": 5001, "protect": True, "avoid": {"links": [["s1", "s2"]]}},
    ]
)
FRAMED = [
    {"id": "é", "source": "h1", "destinations": ["h2", "New York"], "mbps": 10.5},
    {"source": "h2", "destinations": ["h3"], "mbps": 1500, "protect": True}
    | {"match": {"protocol": "udp", "dst_port": 5001}, "avoid": {"links": [["s1", "s2"]]}},
]
WRITERS = {
    "csv": FRAME.to_csv,
    "windows": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="cp1252"),
    "excel": lambda path: FRAME.to_excel(path.open("wb")),
    "lines": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "yaml": lambda path: path.write_text("# two\n" + yaml.safe_dump(FRAMED)),
    "yaml under a key": lambda path: path.write_text(yaml.safe_dump({"requests": FRAMED})),
    **{
        orient: partial(FRAME.to_json, orient=orient)
        for orient in ("records", "columns", "index", "split", "table")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, name):
    WRITERS[name](path := tmp_path / "saved")
    assert [r for _, r in read_requests(path, Request)] == list(map(Request.parse, FRAMED))
    assert (
        json.loads(CliRunner().invoke(app, ["check", str(path), "--json"]).stdout)["kind"]
        == "request"
    )


def test_each_assumption_is_told_once(read):
    with collecting_notices() as notices:
        rows = read("r.csv", "id,src,dst,bandwidth,notes\ncaf\udce9,a,b,10,x\n,a,b,1G,y\n")
    assert [(r.id, r.mbps) for _, r in rows] == [("café", 10), (None, 1000)]
    assert [message.partition(": ")[2] for message in notices] == [
        "line 2: not UTF-8, so the file is read as cp1252; SLUICE_ENCODING names another",
        "bandwidth is read as Mbit/s, where it has no unit of its own",
        "the column 'notes' is not used (2 cells)",
    ]


def test_a_workbook_is_read_from_its_table_and_needs_the_results_of_its_formulas(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "r.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("Flows")
    for row in ["Term 2"], [], ["Source", "Destinations", "Mbps"], [1, "b c", 0.064]:
        sheet.append(row)
    book.save(path)
    with collecting_notices() as notices:
        assert read_requests(path, Request) == [
            (4, Request(source="1", destinations=("b", "c"), mbps=0.064))
        ]
    assert "only the sheet 'Flows' is read, and not 'Sheet'" in next(iter(notices))
    sheet.append(["a", "b", "=2*5"])
    book.save(path)
    with pytest.raises(SluiceError, match="line 5: a formula has no stored result"):
        read_requests(path, Request)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(SluiceError, match=r"a damaged \.xlsx file"):
        read_requests(path, Request)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(4 * 10**9)
    for reader in partial(read_requests, model=Request), read_network:
        with pytest.raises(SluiceError, match="over 1,000 MB, the limit"):
            reader(path)
