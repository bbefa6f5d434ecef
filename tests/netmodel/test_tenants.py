import json

import pytest

from netmodel.errors import SluiceError
from netmodel.files.tenants import read_tenants
from netmodel.tenants import Tenant
from sluice.networks import load_network

HEAD = "tenants:\n  - name: lab\n    token_file: lab.token\n"
LIMITS = [name for name in Tenant.model_fields if name not in ("name", "token_file")]
OPTIONAL = ["hosts", "max_mbps", "max_requests", "max_mhz"]


@pytest.fixture
def read(tmp_path):
    def read(text, name="tenants.yaml"):
        (tmp_path / "lab.token").write_text("t" * 20)
        (tmp_path / name).write_text(text)
        (tenant,) = read_tenants(tmp_path / name).values()
        return tenant

    return read


@pytest.mark.parametrize("blank", ["", " # 5", ' ""', " ' '"])
@pytest.mark.parametrize("field", LIMITS)
def test_a_blank_limit_is_refused(read, field, blank):
    with pytest.raises(SluiceError, match=rf"line 4: tenants\[0\].{field}: is empty$"):
        read(f"{HEAD}    {field}:{blank}\n")


def test_each_blank_is_named(read):
    with pytest.raises(SluiceError, match=r"line 4: .*hosts: is empty; line 6: .*mbps: is empty"):
        read(f"{HEAD}    hosts:\n    #  - h1\n    max_mbps:\n")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("tenants:\n", "tenants: is empty"),
        ("tenants: [{name: a, token_file: lab.token, max_mbps}]", "max_mbps: is empty"),
        ("tenants: [{name: a, token_file: lab.token, <<: {hosts: }}]", "hosts: is empty"),
        ("tenants: [{name: a, token_file: lab.token, max_mbps: 1,5}]", "a comma cuts off"),
    ],
)
def test_blanks_in_other_forms(read, text, error):
    with pytest.raises(SluiceError, match=error):
        read(text)


@pytest.mark.parametrize("field", OPTIONAL)
def test_null_is_no_limit(read, field):
    for null in "null", "~":
        assert getattr(read(f"{HEAD}    {field}: {null}\n"), field) is None
    text = json.dumps({"tenants": [{"name": "lab", "token_file": "lab.token", field: None}]})
    assert getattr(read(text, "tenants.json"), field) is None


@pytest.mark.parametrize("field", [name for name in LIMITS if name not in OPTIONAL])
def test_null_does_not_lift_the_other_limits(read, field):
    with pytest.raises(SluiceError, match=f"{field}: must be"):
        read(f"{HEAD}    {field}: null\n")


def test_an_empty_list_allows_no_host(read):
    assert read(f"{HEAD}    hosts: []\n").hosts == ()


def test_a_blank_in_a_network_file_is_still_null(tmp_path):
    (path := tmp_path / "net.yaml").write_text(
        "switches: [s1]\nhosts: [{name: h, switch: s1, mbps: }]"
    )
    assert load_network(str(path)).hosts[0].mbps is None
