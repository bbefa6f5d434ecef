"""UDP traffic between the hosts of a running lab, measured."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple, Self

from mininet_topos.running import RunningLab
from netmodel.errors import SluiceError

_PROGRAM = Path(__file__).with_name("datagrams.py")


class Received(NamedTuple):
    """What a receiver saw. `mbps` counts Ethernet frames, and leaves out the first half second."""

    count: int  # type: ignore[assignment]
    distinct: int
    mbps: float
    longest_gap_ms: float
    sources: list[str]
    p99_delay_ms: float = 0.0


class _Probe:
    def __init__(self, lab: RunningLab, host: str, role: str, **orders: Any) -> None:
        self._host = host
        argv = [sys.executable, "-IS", str(_PROGRAM), role, json.dumps(orders)]
        self._process = subprocess.Popen(
            lab.command(host, argv), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def _result(self) -> Any:
        output, _ = self._process.communicate()
        if self._process.returncode:
            raise SluiceError(f"the traffic probe in {self._host} failed")
        return json.loads(output)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._process as process:
            process.kill()


class Sender(_Probe):
    """Sends numbered datagrams of `size` bytes in bursts of `together`. It starts at once."""

    def __init__(
        self,
        lab: RunningLab,
        host: str,
        address: str,
        port: int,
        mbps: float = 1,
        seconds: float = 1,
        size: int = 1000,
        payload: str = "",
        together: int = 1,
    ) -> None:
        super().__init__(
            lab,
            host,
            "send",
            address=address,
            port=port,
            mbps=mbps,
            seconds=seconds,
            size=size,
            payload=payload,
            together=together,
        )

    def finish(self) -> int:
        """Wait for the last datagram, and return how many were sent."""
        self._process.wait()
        return self.stop()

    def stop(self) -> int:
        """Stop now, and return how many were sent."""
        return int(self._result())


class Receiver(_Probe):
    """Counts datagrams. It is listening by the time that it is made."""

    def __init__(self, lab: RunningLab, host: str, port: int, group: str | None = None) -> None:
        super().__init__(lab, host, "receive", port=port, group=group)
        assert self._process.stdout
        if not self._process.stdout.readline():
            raise SluiceError(f"{host} cannot listen on UDP port {port}")

    def finish(self) -> Received:
        """Stop, and say what arrived."""
        return Received(**self._result())
