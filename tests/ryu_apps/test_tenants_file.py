import pytest

from netmodel.errors import SluiceError
from ryu_apps.access import Access


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("tenants: []", "line 1: tenants: must list at least one"),
        ("tenants:\n- {name: a, token_file: a}\n- {name: a, token_file: b}", r"line 3: .* already"),
        (
            "tenants:\n- {name: a, token_file: a}\n- {name: b, token_file: a}",
            "b has the same token",
        ),
        ("tenants:\n- {name: a, token_file: none}", r"tenants\[0\].token_file: cannot read"),
        ("tenants:\n- {name: a, token_file: a, max_priority: 9}", "line 2: .*max_priority"),
        ("tenants:\n- {name: a, token_file: a, max_mpbs: 9}", "max_mpbs: unknown field"),
        ("tenants:\n- {name: a, token_file: b}", "a has an operator's token"),
    ],
)
def test_a_bad_file_is_refused_by_its_field(tmp_path, text, error):
    for name in "ab":
        (tmp_path / name).write_text(name * 20)
    (path := tmp_path / "tenants.yaml").write_text(text)
    with pytest.raises(SluiceError, match=error):
        Access(tenants=path, token_file=tmp_path / "b").check(("127.0.0.1", 1), ("127.0.0.1", 1))
