"""Writes metrics in Prometheus's text format, a few series at a time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import prometheus_client as prometheus
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ryu_apps.core.loop import Loop

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

#: So many series take well under one slice of the loop to write.
_SERIES_AT_ONCE = 50

#: Label values, and the sample that has them.
Samples = Mapping[tuple[str, ...], float]


class Family(NamedTuple):
    """A gauge, or a counter if its name ends in `_total`. `labels` are separated by spaces."""

    name: str
    meaning: str
    labels: str
    samples: Samples


class _One(Collector):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> Iterable[Metric]:
        return [self._metric]


async def write(loop: Loop, families: Iterable[Family]) -> bytes:
    """The text of some families. Other work runs meanwhile, and must not change their samples."""
    pieces = []
    for family in families:
        heading = _text(family, [])
        pieces.append(heading)
        series = list(family.samples.items())
        async for start in loop.paced(range(0, len(series), _SERIES_AT_ONCE)):
            text = _text(family, series[start : start + _SERIES_AT_ONCE])
            pieces.append(text.removeprefix(heading))
    return b"".join(pieces)


def _text(family: Family, series: Sequence[tuple[tuple[str, ...], float]]) -> bytes:
    kind = CounterMetricFamily if family.name.endswith("_total") else GaugeMetricFamily
    metric = kind(f"sluice_{family.name}", family.meaning, labels=family.labels.split())
    for values, sample in series:
        metric.add_metric(values, sample)
    return prometheus.generate_latest(_One(metric))
