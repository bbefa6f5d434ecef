import re
import shutil
from pathlib import Path

import numpy as np

from tests.live.harness import Testbed

MANUAL = Path(__file__).parents[2] / "docs" / "policies.md"


def test_the_manuals_policy_runs_live(tmp_path, monkeypatch):
    policy = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)[0]
    (tmp_path / "cautious.py").write_text(policy)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Testbed("mesh", tmp_path, "--policy=cautious:Cautious") as bed:
        ask = {"source": "h1", "destinations": ["h4"], "reverse_mbps": 1}
        assert bed.client.submit({**ask, "mbps": 45})["reason"]["code"] == "policy"
        assert bed.client.submit({**ask, "mbps": 5})["entries"] == bed.entries()
        assert bed.run("h1", "ping", "-c1", "-w5", "10.0.0.4").returncode == 0


def test_an_agent_picks_the_route_that_packets_take(tmp_path, monkeypatch):
    shutil.copy(MANUAL.parents[1] / "examples/learner.py", tmp_path)
    # These weights favour the most links, and reject a request of over 10 Mbit/s.
    np.save(tmp_path / "learner.npy", [50, -100, 0, 0, 0, 1, 0, 0, 0, 0, 0])
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Testbed("mesh", tmp_path, "--policy=learner:Learned") as bed:
        ask = {"source": "h1", "destinations": ["h2"], "reverse_mbps": 1}
        assert bed.client.submit({**ask, "mbps": 20})["reason"]["code"] == "policy"
        assert len(bed.client.submit({**ask, "mbps": 5})["links"]) > 1
        assert bed.run("h1", "ping", "-c1", "-w5", "10.0.0.2").returncode == 0


def test_the_examples_for_chains_and_batches_run_live(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(MANUAL.parents[1] / "examples"))
    flags = "--chain-policy=policies:roomiest", "--joint-policy=policies:largest_first"
    with Testbed("mesh", tmp_path, *flags, "--param", "spare=0.8") as bed:
        ask = {"source": "h1", "destinations": ["h4"], "mbps": 1}
        first = bed.client.submit({**ask, "reverse_mbps": 1, "chain": ["firewall"]})
        assert first["state"] == "active"
        assert bed.run("h1", "ping", "-c1", "-w5", "10.0.0.4").returncode == 0
        # So many go to a worker process, which has to find the policy and its parameter.
        ports = [{"match": {"protocol": "udp", "dst_port": port}} for port in range(1, 31)]
        ask["source"] = "h2"
        chains = [{**ask, **port, "chain": ["firewall"]} for port in ports[:20]]
        plain = [ask | port for port in ports[20:]]
        decisions = bed.client.submit_batch(chains + plain, jointly=True)["decisions"]
        declined = [d["reason"]["message"] for d in decisions if d["state"] != "active"]
        assert set(declined) == {"no server has enough MHz to spare"} and len(declined) < 20
