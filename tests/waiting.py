import os
import time

#: How many times as long everything may take, on an emulated machine.
SLOWNESS = float(os.environ.get("SLUICE_TEST_SLOWNESS", "1"))


def wait_for(condition, timeout_s=10, what=""):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout_s * SLOWNESS
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.02)
    return value
