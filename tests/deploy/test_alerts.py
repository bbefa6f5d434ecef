"""The alert rules, under promtool."""

import subprocess

import pytest
import yaml

from tests.prometheus import ALERTS, RULES, install

pytestmark = pytest.mark.slow

#: A case lasts 30 minutes, with a sample each minute, and is judged at its end.
YES, NO = "1x30", "0x30"
JUST_NOW, JUST_OFF = "0x29 1", "1x29 0"
LINK = {"from": "s1", "to": "s2"}
VIDEO = {"tenant": "red", "id": "video"}
RED = {"tenant": "red"}


def one(name, values, instance="a", **labels):
    """A series of a controller."""
    return name if name == "up" else f"sluice_{name}", values, {"instance": instance, **labels}


def part(kind, up, drained=NO, name="x"):
    return [one(f"{kind}_up", up, **{kind: name}), one(f"{kind}_drained", drained, **{kind: name})]


def link(up, drained=NO, s1=YES, s2=YES):
    both_ways = one("link_up", up, **LINK), one("link_up", up, **{"from": "s2", "to": "s1"})
    switches = *part("switch", s1, name="s1"), *part("switch", s2, name="s2")
    return [*both_ways, one("link_drained", drained, **LINK), *switches]


def filling(kind, unit, labels):
    def booked(values):
        capacity = one(f"{kind}_capacity_{unit}", "100x30", **labels)
        return [one(f"{kind}_booked_{unit}", values, **labels), capacity]

    return [(booked("91x30"), labels)], [booked("90x30"), booked("0x20 100x9")]


def going_down(kind):
    quiet = [part(kind, YES), part(kind, JUST_OFF), part(kind, NO, drained=YES)]
    return [(part(kind, NO), {kind: "x"})], quiet


def losing(name):
    long_ago, restarted = [one(name, "0x5 3x24")], [one(name, "3x25 0x4")]
    return [([one(name, "0x25 3x4")], {})], [[one(name, NO)], long_ago, restarted]


def request(kind, values, code="bandwidth", instance="a"):
    return one(f"request_{kind}", values, instance, code=code, **VIDEO)


def decisions(admitted, rejected, reason="bandwidth"):
    return [
        one("tenant_decisions_total", admitted, state="active", **RED),
        one("tenant_decisions_total", rejected, state="rejected", reason=reason, **RED),
        one("tenant_decisions_total", "0+1000x30", state="active", tenant="blue"),
    ]


def quota(unit, booked, most="100x30"):
    return [one(f"tenant_booked_{unit}", booked, **RED), one(f"tenant_quota_{unit}", most, **RED)]


def four_allowed(**states):
    series = [one("tenant_requests", f"{n}x30", state=state, **RED) for state, n in states.items()]
    return [*series, one("tenant_quota_requests", "4x30", **RED)]


#: For each alert: series that fire it exactly once, with its labels; and series that do not.
CASES = {
    "SluiceNoLeader": (
        [([one("up", NO), one("up", NO, "b")], {})],
        [
            [one("up", YES), one("up", NO, "b")],
            [one("up", "1x28 0 0"), one("up", "0x29 1", "b")],
            [one("up", JUST_OFF)],
        ],
    ),
    "SluiceNotReady": ([([one("ready", NO)], {})], [[one("ready", YES)], [one("ready", JUST_OFF)]]),
    "SluiceWorkStuck": (
        [([one("stuck", "3x30", waiting_for="store")], {"waiting_for": "store"})],
        [[one("stuck", values, waiting_for="store")] for values in (NO, JUST_NOW)],
    ),
    "SluiceRecordLosingLines": losing("record_lost_lines_total"),
    "SluiceWebhookDroppingEvents": losing("webhook_dropped_events_total"),
    "SluiceSwitchRefusing": (
        [([one("switch_refusing", YES, switch="s1")], {"switch": "s1"})],
        [[one("switch_refusing", values, switch="s1")] for values in (NO, JUST_NOW)],
    ),
    "SluiceSwitchDown": going_down("switch"),
    "SluiceServerDown": going_down("server"),
    "SluiceLinkDown": (
        [(link(NO), LINK)],
        [link(YES), link(JUST_OFF), link(NO, drained=YES), link(NO, s1=NO), link(NO, s2=NO)],
    ),
    "SluiceLinkNearlyFull": filling("link", "mbps", LINK),
    "SluiceTableNearlyFull": filling("switch", "entries", {"switch": "s1"}),
    "SluiceServerNearlyFull": filling("server", "mhz", {"server": "m1"}),
    "SluiceRequestDegraded": (
        [
            ([request("degraded", YES)], VIDEO),
            ([request("degraded", "1x29 stale"), request("degraded", "_x30 1", "tcam")], VIDEO),
            (
                [request("degraded", "1x29 stale"), request("degraded", "_x30 1", instance="b")],
                VIDEO,
            ),
            ([one("request_degraded", YES, id="own", code="tcam")], {"id": "own"}),
        ],
        [[request("degraded", "_x30 1")], [request("degraded", "1x29 stale")]],
    ),
    "SluiceRequestAtRisk": (
        [([request("at_risk", YES)], VIDEO)],
        [[request("at_risk", "_x28 1x2")], [request("at_risk", YES), request("degraded", YES)]],
    ),
    "SluiceRequestFault": (
        [([request("fault", YES, "loss")], {**VIDEO, "code": "loss"})],
        [[request("fault", "_x28 1x2", "loss")]],
    ),
    "SluiceManyRejections": (
        [(decisions("0+2x30", "0+3x30"), RED)],
        [
            decisions("0+3x30", "0+2x30"),
            decisions(NO, "0+0.5x30"),
            decisions(NO, "0x20 500x9"),
            decisions(NO, "0+9x30", "policy"),
            decisions(NO, NO),
        ],
    ),
    "SluiceTenantAtQuota": (
        [
            (quota("mbps", "95x30"), {**RED, "quota": "max_mbps"}),
            (quota("mhz", "100x30"), {**RED, "quota": "max_mhz"}),
            (four_allowed(active=3, degraded=1), {**RED, "quota": "max_requests"}),
        ],
        [
            quota("mbps", "94x30"),
            quota("mbps", "0x20 100x9"),
            quota("mhz", NO, most=NO),
            four_allowed(active=3, scheduled=9),
            [one("tenant_booked_mbps", "100x30", **RED)],
        ],
    ),
}


def promtool(*words):
    done = subprocess.run(["promtool", *map(str, words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def spell(name, labels):
    return name + "{" + ",".join(f'{k}="{v}"' for k, v in {"job": "sluice", **labels}.items()) + "}"


def firing(alert, labels):
    labels = {"alertname": alert, "alertstate": "firing", **RULES[alert]["labels"], **labels}
    return {"labels": spell("ALERTS", labels), "value": 1}


def check(samples, selector=""):
    query = f'ALERTS{{alertstate="firing",{selector}}}'
    return {"expr": query, "eval_time": "30m", "exp_samples": samples}


def test_promtool_accepts_the_configuration_and_its_rules(tmp_path):
    promtool("check", "config", install(tmp_path, "reader" * 8))


def test_each_alert_fires_and_stays_quiet(tmp_path):
    """Each case is a site with its own controllers, as one run for all is much the fastest."""
    assert CASES.keys() == RULES.keys()
    inputs, checks = [], []
    for alert, (loud, quiet) in CASES.items():
        assert loud and quiet
        for number, (series, expected) in enumerate([*loud, *((s, None) for s in quiet)]):
            site = f"{alert}-{number}"
            for name, values, labels in series:
                labels = {**labels, "site": site, "instance": f"{site}-{labels['instance']}"}
                inputs.append({"series": spell(name, labels), "values": values})
            samples = [] if expected is None else [firing(alert, {**expected, "site": site})]
            checks.append(check(samples, f'alertname="{alert}",site="{site}"'))
    sites = {"interval": "1m", "input_series": inputs, "promql_expr_test": checks}
    no_target = {"interval": "1m", "promql_expr_test": [check([firing("SluiceNoLeader", {})])]}
    path = tmp_path / "tests.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [sites, no_target]}))
    promtool("test", "rules", path)
