import re
from pathlib import Path

from tests.live.harness import Testbed

MANUAL = Path(__file__).parents[2] / "docs" / "simulator.md"


def test_the_manuals_policy_runs_live(tmp_path, monkeypatch):
    policy = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)[-1]
    (tmp_path / "cautious.py").write_text(policy)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Testbed("mesh", tmp_path, "--policy=cautious:Cautious") as bed:
        ask = {"source": "h1", "destinations": ["h4"], "reverse_mbps": 1}
        assert bed.client.submit({**ask, "mbps": 45})["reason"]["code"] == "policy"
        assert bed.client.submit({**ask, "mbps": 5})["entries"] == bed.entries()
        assert bed.run("h1", "ping", "-c1", "-w5", "10.0.0.4").returncode == 0
