import re
import subprocess
import sys


def test_the_demo_measures_what_it_promises():
    output = subprocess.check_output([sys.executable, "-m", "sluice", "demo"], text=True)

    assert "Before admission, h4 receives 0 of" in output
    assert 9 <= float(re.search(r"h4 receives (\d+\.\d)\.", output)[1]) <= 11
    assert 10 < float(re.search(r"and gets (\d+\.\d) of their 50", output)[1]) <= 50
    arrived, sent = map(int, re.search(r"h4 gets (\d+) of its (\d+) datagrams", output).groups())
    assert arrived > 0.9 * sent
    assert "Without s1 - s2, video goes by s1, s3, s4." in output
    assert len(re.findall(r"h[245] receives (\d+) of \1 datagrams", output)) == 3
    assert re.search(r"too-much: rejected\n +reason +bandwidth: link", output)
    assert re.search(r"port 5003, h4 gets (\d+) of h3's \1 datagrams, from 10\.254\.0\.3", output)
    assert "On port 23, h4 gets 0 of" in output
    assert "Flows of s4" in output
    assert "After release, h4 receives 0 of" in output
