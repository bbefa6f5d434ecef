import sys

import pytest


@pytest.fixture(autouse=True)
def _end_model_controllers():
    """A controller on the model network has tasks for as long as it lives."""
    yield
    if world := sys.modules.get("tests.simulation.world"):
        world.end_processes()
