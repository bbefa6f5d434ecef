import re
import subprocess
import sys


def test_the_demo_measures_what_it_promises():
    output = subprocess.run(
        [sys.executable, "-m", "sluice", "demo"], capture_output=True, text=True, check=True
    ).stdout

    assert "Before admission, h4 receives 0 of" in output
    assert 9 <= float(re.search(r"h4 receives (\d+\.\d)\.", output)[1]) <= 11
    assert len(re.findall(r"h[245] receives (\d+) of \1 datagrams", output)) == 3
    assert re.search(r"too-much: rejected\n +reason +bandwidth: link", output)
    assert re.search(r"port 5003, h4 gets (\d+) of h3's \1 datagrams, from 10\.254\.0\.3", output)
    assert "On port 23, h4 gets 0 of" in output
    assert "Flows of s4" in output
    assert "After release, h4 receives 0 of" in output
