"""Link speeds as network maps spell them: `10 Gbps`, `2x10GE`, `OC-48`, `300M-1Gb/s`."""

import re

_MBPS = {None: 1e-6, "k": 0.001, "m": 1, "g": 1000, "t": 1_000_000}
_CARRIERS = {"t1": 1.544, "ds1": 1.544, "e1": 2.048, "e3": 34.368, "t3": 44.736, "ds3": 44.736}
_OC1_MBPS = 51.84

_NUMBER = r"\d{1,12}(?:\.\d+)?"
_SPEED = re.compile(
    rf"""(?<![\w.]) (?:(?:(?P<times>\d{{1,3}})|n) \s?[x*×]\s?)? (?:
        (?P<number>{_NUMBER}) (?:\s?-\s?{_NUMBER})? \s? (?:
            (?P<prefix>[kmgt]) (?:b|bs|bps|bits?|be|e|ige?)? | bps | b(?:its?)?/s )
      | (?P<optical>oc|stm) [-\s]? (?P<level>\d{{1,3}}) c?
      | (?P<carrier>t1|t3|e1|e3|ds-?[13])
      | gbe | gige | ge | gigabit | (?P<fast>fast\s?ethernet)
    ) (?:\s?[x*×]\s?(?P<again>\d{{1,3}}))? \b""",
    re.VERBOSE,
)


def spelled_mbps(text: str) -> float | None:
    """The speed that `text` names. Of a range or a list, the lowest, which is safe to book."""
    text = re.sub(r"(?<=\d),(?=\d{3}(?!\d))", "", text.lower())  # 2,500 Mbps
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)  # 2,5 Gbps
    return sum(map(_lowest, text.split("+"))) or None


def _lowest(text: str) -> float:
    speeds = (int(f["times"] or 1) * int(f["again"] or 1) * _one(f) for f in _SPEED.finditer(text))
    return min(filter(None, speeds), default=0)


def _one(found: re.Match[str]) -> float:
    if found["number"]:
        return float(found["number"]) * _MBPS[found["prefix"]]
    if found["optical"]:
        return int(found["level"]) * _OC1_MBPS * (3 if found["optical"] == "stm" else 1)
    if found["carrier"]:
        return _CARRIERS[found["carrier"].replace("-", "")]
    return 100 if found["fast"] else _MBPS["g"]
