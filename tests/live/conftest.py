import os

import pytest

from mininet_topos.process import require_lab
from netmodel.errors import SluiceError


@pytest.fixture(scope="session", autouse=True)
def _lab_can_run():
    try:
        require_lab()
    except SluiceError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
