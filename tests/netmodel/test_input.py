import json

import pytest

from netmodel.demand import Demand, resolve
from netmodel.errors import InputError, SluiceError
from netmodel.files.network import read_network
from netmodel.network import Network
from netmodel.placement import Endpoint
from netmodel.request import Request

NETWORK = {"switches": [{"name": "s1"}, {"name": "s2"}], "links": [{"a": "s1", "b": "s2"}]}
REQUEST = {"source": "h1", "destinations": ["h2"], "mbps": 10}
HOST = {"name": "h1", "switch": "s1"}


def complaint(model, data):
    with pytest.raises(InputError) as caught:
        model.parse(data)
    return str(caught.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"duplex": "half"}, "duplex: must be 'full' or 'shared', not 'half'"),
        ({"link": []}, "link: unknown field"),
        ({"links": "s1"}, "links: must be a list, not 's1'"),
        ({"links": [3]}, "links[0]: must be an object of named fields, not 3"),
        ({"links": [{"a": "s1"}]}, "links[0].b: is required"),
        ({"links": [{"a": "s1", "b": "S2"}]}, "links[0].b: unknown switch 'S2' (did you mean 's2'"),
        ({"links": [{"a": "s1", "b": "s1"}]}, "links[0].b: joins s1 to itself"),
        ({"links": [{"a": "s1", "b": "s2"}] * 2}, "links[1]: s1 - s2 is in links[0] already"),
        ({"switches": [{"name": "s1", "tcam": -1}]}, "switches[0].tcam: must be greater than"),
        ({"hosts": [HOST | {"name": "s1"}]}, "hosts[0].name: s1 is in switches[0] already"),
        ({"hosts": [HOST | {"ip": "224.0.0.1"}]}, "hosts[0].ip: must be a unicast IPv4 address"),
        ({"hosts": [HOST | {"mac": "00:01"}]}, "hosts[0].mac: must be a MAC address"),
    ],
)
def test_a_bad_network_names_the_field(change, message):
    assert complaint(Network, NETWORK | change).startswith(message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mbps": "10"}, "mbps: must be a valid number, not '10'"),
        ({"mbps": True}, "mbps: must be a valid number, not True"),
        ({"mbps": 0}, "mbps: must be greater than or equal to 0.001, not 0"),
        ({"mbps": float("nan")}, "mbps: must be a finite number, not nan"),
        ({"destinations": []}, "destinations: must have at least 1 item, not 0"),
        ({"destinations": "h2"}, "destinations: must be a list, not 'h2'"),
        ({"destinations": [2]}, "destinations[0]: must be a valid string, not 2"),
        ({"destinations": ["h1"]}, "destinations[0]: h1 is the source"),
        ({"destinations": ["h2", "h2"]}, "destinations[1]: h2 is listed twice"),
        ({"id": ""}, "id: must have at least 1 character, not ''"),
        ({"id": "a/b"}, "id: must be a name without slashes or control characters, not 'a/b'"),
        ({"match": {"dst_port": 80}}, "match.protocol: must be tcp or udp when a port is given"),
        ({"group": "239.1.1.1", "reverse_mbps": 1}, "reverse_mbps: a multicast request is one-way"),
        ({"reverse_mbps": 0.0001}, "reverse_mbps: must be 0 or at least 0.001"),
    ],
)
def test_a_bad_request_names_the_field(change, message):
    assert complaint(Request, REQUEST | change) == message


def test_every_problem_is_listed_and_long_values_are_cut():
    message = complaint(Request, {"mbps": "x" * 10_000})
    assert "source: is required; destinations: is required; mbps: " in message
    assert len(message) < 200


def test_numbers_come_from_names_unless_taken():
    switches = [{"name": "s1"}, {"name": "core", "dpid": 1}, {"name": "s7"}]
    network = Network.parse({"switches": switches})
    assert network.dpids == {"s1": 2, "core": 1, "s7": 7}
    assert network.with_hosts().addresses == {f"h{n}": f"10.0.0.{n}" for n in (1, 2, 3)}


def test_resolving_converts_units_and_sees_through_aliases():
    h1, h2 = Endpoint("h1", "s1"), Endpoint("h2", "s2")
    locate = {"h1": h1, "10.0.0.1": h1, "h2": h2}.__getitem__
    request = Request.parse(REQUEST | {"reverse_mbps": 0.1, "max_delay_ms": 2.3})
    assert resolve("r", request, locate, {}) == Demand("r", h1, (h2,), 10_000, 100, 2300)
    for name, message in (("10.0.0.1", "10.0.0.1 is h1, which is the source"), ("h9", "h9")):
        with pytest.raises(InputError, match=rf"destinations\[0\]: {message}"):
            resolve("r", Request.parse(REQUEST | {"destinations": [name]}), locate, {})


def test_json_may_be_indented_with_tabs(tmp_path):
    (path := tmp_path / "net.json").write_text(json.dumps(NETWORK, indent="\t"))
    assert read_network(path) == Network.parse(NETWORK)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("absent.yaml", None, "No such file"),
        ("empty.yaml", "", "must be an object"),
        ("cut.yaml", "switches:\n  - {name: s1\n", "line 2"),
        ("date.yaml", "switches: [{name: s, tcam: 2020-13-45}]", "line 1: .*tcam"),
        ("cut.json", '{\n"switches": [', "line 2"),
        ("deep.json", "[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_file_is_named(tmp_path, name, text, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(SluiceError, match=f"(?s){name}: .*{message}"):
        read_network(tmp_path / name)
