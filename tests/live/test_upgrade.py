"""Today's controller takes over from each released one, as benchmarks/upgrade.py recorded it."""

import pytest

from mininet_topos.process import LabProcess
from mininet_topos.running import RunningLab
from tests.live import upgrade
from tests.live.streams import lossless


@pytest.mark.parametrize("release", upgrade.RELEASES, ids=lambda release: release.commit)
def test_every_kind_of_request_survives_an_upgrade_with_no_packet_lost(release, tmp_path):
    bed = release.testbed(tmp_path)
    with LabProcess(bed.network, bed.state, [bed.controller.openflow]):
        bed.lab = RunningLab(bed.state)
        decisions = upgrade.replay(bed, release)
        assert len(decisions) == len(release.requests)
        running = upgrade.processes(bed)
        try:
            with lossless(bed, upgrade.streams(decisions)):
                upgrade.take_over(bed)
            assert upgrade.changed(bed, decisions) == []
            assert upgrade.processes(bed) == running
            for caller, request in release.requests:  # each finds its own, and it is a repeat
                assert bed.clients[caller].submit(request)["request"]["id"] == request["id"]
            assert len(list(bed.client.requests())) == len(decisions)
            through_nat = bed.run("h1", "ping", "-c1", "-w20", bed.network.addresses["h6"])
            assert through_nat.returncode == 0, through_nat.stdout

            later = bed.client.submit(upgrade.THROUGH_NAT | {"id": "new", "source": "h2"})
            assert later["state"] == "active", later
            inherited = {name for d in decisions for name in d.get("instances", ())}
            assert inherited.isdisjoint(later["instances"])
            bed.reset()
            assert not any(upgrade.processes(bed).values())
        finally:
            bed.controller.stop()
