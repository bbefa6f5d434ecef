"""What traffic notices when today's controller replaces a released one.

Each release admits requests of every kind that it has, and this version takes over its store and
its rules under traffic. For a38b975, that includes reservations, tenants and shared entries.

`python -m benchmarks.upgrade COMMIT` also writes a recording for tests/live/test_upgrade.py.
"""

import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from benchmarks.released import exported, running_from
from benchmarks.report import Result
from tests.live import upgrade
from tests.live.harness import Testbed
from tests.live.streams import streaming


def run() -> Iterable[Result]:
    """Upgrade from each release in turn."""
    return (result for release in upgrade.RELEASES for result in _upgrade(release, record=False))


def _upgrade(release: upgrade.Release, record: bool) -> Iterable[Result]:
    """The lab is the released one too, since servers keep their agents through an upgrade."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with running_from(stack.enter_context(exported(release.commit))):
            bed = stack.enter_context(release.testbed(folder))
        for caller, request in release.requests:
            bed.clients[caller].submit(request)
        decisions = list(bed.client.requests())
        assert all(d["state"] in ("active", "scheduled") for d in decisions), decisions
        before = _running(bed)
        with streaming(bed, upgrade.streams(decisions)) as tallies:
            bed.controller.stop()
            if record:
                upgrade.record(bed, release, decisions)
            upgrade.take_over(bed)
        changed, after = upgrade.changed(bed, decisions), _running(bed)
    sent, lost = map(sum, zip(*tallies.values(), strict=True))
    detail = f"of {sent}, to {len(tallies)} hosts, in an upgrade from {release.commit}"
    yield Result("Datagrams lost", lost, at_most=0, detail=detail)
    yield Result("Decisions changed", len(changed), at_most=0, detail=f"of {len(decisions)}")
    yield Result("Instances replaced", len(before - after), at_most=0, detail=f"of {len(before)}")


def _running(bed: Testbed) -> set[int]:
    return {i["pid"] for instances in upgrade.processes(bed).values() for i in instances}


if __name__ == "__main__":
    (chosen,) = (release for release in upgrade.RELEASES if release.commit == sys.argv[1])
    print(*_upgrade(chosen, record=True), sep="\n")
