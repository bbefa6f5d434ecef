import os
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from mininet_topos.prerequisites import require_lab
from netmodel.errors import SluiceError
from tests.live.harness import Testbed
from tests.live.stock import Stock, is_isolated, run_isolated


def pytest_configure(config):
    config.addinivalue_line("markers", "lab(network, *flags, **options): the module's `Testbed`")


@pytest.fixture(scope="session", autouse=True)
def _lab_can_run():
    try:
        require_lab()
        if os.geteuid() != 0:
            raise SluiceError("the live tests need root")
    except SluiceError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.fixture(scope="module")
def shared_bed(request, tmp_path_factory):
    """One `Testbed` for a module, which describes it with `pytestmark = pytest.mark.lab(...)`."""
    mark = request.node.get_closest_marker("lab")
    assert mark, f"{request.path.name} needs `pytestmark = pytest.mark.lab(NETWORK)`"
    network, *flags = mark.args
    folder = tmp_path_factory.mktemp(request.path.stem.removeprefix("test_"))
    with Testbed(network, folder, *flags, **mark.kwargs) as running:
        yield running


@pytest.fixture
def bed(shared_bed):
    """The module's `Testbed`, which is whole, open and empty again after each test."""
    yield shared_bed
    shared_bed.wait_discovered()
    shared_bed.reopen_all()
    shared_bed.reset()
    assert shared_bed.client.instances() == []


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if "stock" in pyfuncitem.fixturenames and not is_isolated():
        run_isolated(pyfuncitem.nodeid)
        return True
    return None


@pytest.fixture
def stock():
    if not is_isolated():
        yield None
        return
    with TemporaryDirectory(prefix="stock-", dir="/tmp") as folder:  # short, for the sockets in it
        yield (running := Stock(Path(folder)))
        if running.controller:
            running.controller.stop()
            print(running.controller.log)
