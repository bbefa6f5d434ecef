import pytest

from netmodel.errors import SluiceError
from netmodel.files.network import read_network
from netmodel.files.requests import read_requests
from netmodel.request import Request


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("top", ["", "sep=;\r", "Plan;;\r\n\r\n"])
def test_a_spreadsheet_export(tmp_path, monkeypatch, encoding, top):
    monkeypatch.setenv("SLUICE_ENCODING", "cp1252")
    text = top + "Source; Destinations;MBPS;Protocol\r\nKöln;b;2,5\xa0G;TCP\r\n;;;\r\n"
    (path := tmp_path / "r.csv").write_bytes(text.encode(encoding))
    [(_, r)] = read_requests(path, Request)
    assert (r.source, r.mbps, r.match.protocol) == ("Köln", 2500, "tcp")


def test_yaml_values_take_the_type_of_their_field(tmp_path):
    (path := tmp_path / "n.yaml").write_text(
        "Switches: [{name: NO, tcam: 1e3}, {name: 010}]\n"
        "links: [{a: NO, b: 010, mbps: 10 MB/s, delay_ms: 1 s}]\n"
        "hosts: [{name: on, switch: NO, mac: 10:11:12:13:14:15}]"
    )
    network = read_network(path)
    assert [(k.a, k.b, k.mbps, k.delay_ms) for k in network.links] == [("NO", "010", 80, 1000)]
    assert (network.switches[0].tcam, network.hosts[0].mac) == (1000, "10:11:12:13:14:15")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("n.yaml", "links: []\nlinks: []", "twice"),
        ("n.yaml", "links:\n- {mbps: 1,5}", "comma"),
        ("n.yaml", "links:\n- mbps: 1,000", "ambiguous"),
        ("n.yaml", "links:\n\t- a: b", "tab"),
        ("n.yaml", "\nlinks: &a [*a]", "aliases"),
        ("n.json", '{"switches": [\n\t{"name": "s", "tcam": -1}]}', "tcam"),
        ("r.csv", "source;destinations;mbps\na;b;1.000", "ambiguous"),
        ("r.jsonl", '\n{"source":"a","destinations":["b"],"mbps":1,"mbps":2}', "twice"),
    ],
)
def test_doubt_stops_the_reading_at_its_line(tmp_path, name, text, message):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(SluiceError, match=f"line 2: .*{message}"):
        read_network(path) if name[0] == "n" else read_requests(path, Request)


def test_an_accent_is_the_same_composed_or_not(tmp_path):
    text = "switches: [{name: Ko\u0308ln}]\nhosts: [{name: h, switch: K\xf6ln}]"
    (path := tmp_path / "n.yaml").write_bytes(text.encode())
    assert read_network(path).switches[0].name == "K\xf6ln"
