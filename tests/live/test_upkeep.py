"""A controller's second day, under traffic: apply, reload, backup, usage and the webhook."""

import json
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from ryu_apps.store.contents import read
from ryu_apps.store.sqlite import SqliteStore
from sluice.client import ApiError, Client
from tests.live.harness import SLUICE, Testbed
from tests.live.streams import Stream, lossless
from tests.live.traffic import admit, udp
from tests.waiting import wait_for
from tests.webhooks import Inbox

NETWORK = {
    "switches": [{"name": f"s{n}", "tcam": 5000} for n in (1, 2)],
    "links": [{"a": "s1", "b": "s2", "mbps": 2}],
    "hosts": [{"name": f"h{n}", "switch": f"s{2 - n % 2}"} for n in (1, 2, 3, 4)],
    "servers": [{"name": "m1", "switch": "s1"}],
    "functions": [
        {"name": "firewall"},
        {"name": "nat"},
        {"name": "own", "command": ["sleep", "600"]},
    ],
}


def tenants(*names):
    return json.dumps({"tenants": [{"name": name, "token_file": name} for name in names]})


@pytest.fixture(scope="module")
def shared_bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("upkeep")
    (folder / "tenants").write_text(tenants("red", "gone"))
    for name in "red", "gone", "blue", "operator", "reader":
        (folder / name).write_text(name * 8)
    flags = [f"--token-file={folder}/operator", f"--read-token-file={folder}/reader"]
    flags += [f"--tenants={folder}/tenants", f"--record={folder}/record", "--policy=shortest"]
    with Inbox() as inbox:
        bed = Testbed(NETWORK, folder, *flags, f"--webhook={inbox.url}")
        bed.folder, bed.inbox = folder, inbox
        bed.client, bed.red, bed.gone, bed.blue, bed.reader = (
            Client(bed.controller.url, token=name * 8)
            for name in ("operator", "red", "gone", "blue", "reader")
        )
        with bed:
            yield bed


def sluice(bed, *words, status=0):
    return bed.sluice(*words, f"--token-file={bed.folder}/operator", status=status)


def test_an_apply_adds_changes_and_removes_and_loses_nothing(bed, tmp_path):
    file = tmp_path / "requests.csv"
    header = "id,source,destinations,mbps,chain,label.team\n"
    file.write_text(f"{header}a,h1,h2,0.5,,x\nb,h3,h4,1,,x\nc,h1,h4,0.5,,y\n")
    assert "3 added" in sluice(bed, "apply", file)
    with lossless(bed, [Stream("h1", ["h2"]), Stream("h3", ["h4"])]):
        file.write_text(f"{header}a,h1,h2,0.5,firewall,x\nb,h3,h4,0.3,,x\nd,h3,h2,1.2,,y\n")
        assert "! d: bandwidth" in sluice(bed, "apply", file, status=3)
        assert sluice(bed, "apply", file, "--prune").splitlines() == [
            "+ d",
            '~ a: chain none -> ["firewall"]',
            "~ b: mbps 1 -> 0.3",
            "- c",
            "1 added, 2 changed, 1 removed, 0 unchanged.",
        ]
    assert bed.client.instances()[0]["counters"]["passed"] >= 50
    assert [view["id"] for view in bed.client.requests("active", label="team=x")] == ["a", "b"]
    assert bed.red.release_labelled("team")["released"] == []
    assert sluice(bed, "request", "rm", "--label=team=y") == "d: released\n"


def test_a_reload_changes_tenants_a_link_and_functions_and_loses_nothing(bed):
    admit(bed, "h1", "h2", mbps=0.5, chain=["firewall", "nat"])
    admit(bed, "h2", "h3", mbps=0.1, chain=["own"])
    file, large = bed.folder / "network.json", {"source": "h3", "destinations": ["h4"], "mbps": 8}
    network = json.loads(file.read_text())
    network["links"][0]["mbps"] = 10
    network["functions"][0]["config"] = {"deny_ports": [5002]}
    network["functions"][2]["command"] = ["sleep", "500"]
    (bed.folder / "tenants").write_text(tenants("red", "blue"))
    with lossless(bed, [Stream("h1", ["h2"])]):
        file.write_text(json.dumps(network | {"links": [{"a": "s1"}]}))
        with pytest.raises(ApiError, match=r"links\[0\].b: is required") as refusal:
            bed.client.reload()
        assert refusal.value.status == 422
        file.write_text(json.dumps(network))
        said = sluice(bed, "reload", "--dry-run")
        assert "link s1 - s2: mbps 2 -> 10" in said and "would be replaced" in said
        assert bed.gone.topology() and bed.red.submit(large)["state"] == "rejected"
        before = {instance["id"] for instance in bed.client.instances()}
        bed.controller.process.send_signal(signal.SIGHUP)
        wait_for(lambda: "reloaded: " in bed.controller.log)
    kept = [i["function"] for i in bed.client.instances() if i["id"] in before]
    assert kept == ["nat"] and not bed.client.diagnosis()
    assert udp(bed, "h1", "h2", 5002, mbps=0.2)[1].count == 0
    with pytest.raises(ApiError, match="the token is wrong"):
        bed.gone.topology()
    assert bed.blue.submit(large)["state"] == "active"
    sent, received = udp(bed, "h3", "h4", seconds=1, mbps=7)
    assert received.count == sent


def test_a_backup_beside_32_clients_has_all_that_they_were_told(bed, tmp_path):
    told, ports, done = [], count(1), []

    def keep_asking(_):
        while not done and (port := next(ports)) < 1500:
            match = {"protocol": "udp", "dst_port": port}
            told.append(admit(bed, "h1", "h3", mbps=0.01, match=match, labels={"n": ""})["id"])

    for caller in bed.reader, bed.red:
        with pytest.raises(ApiError) as refusal:
            caller.backup()
        assert refusal.value.status == 403
    with ThreadPoolExecutor(32) as pool:
        asking = pool.map(keep_asking, range(32))
        wait_for(lambda: len(told) > 100)
        promised, data = set(told), bed.client.backup()
        done.append(True)
        list(asking)
    (tmp_path / "backup").write_bytes(data)
    subprocess.run([*SLUICE, "restore", tmp_path / "backup", f"--state={tmp_path}"], check=True)
    restored = {record.id for record in read(SqliteStore(tmp_path).load(), {}).records}
    assert promised <= restored <= set(told)
    assert len(bed.client.release_labelled("n")["released"]) == len(told)


def test_usage_is_what_receivers_counted_across_a_restart_and_a_reused_id(bed):
    def send():
        return udp(bed, "h1", "h2", size=958)[1].count * 1000

    request = {"id": "job", "source": "h1", "destinations": ["h2"], "mbps": 2}
    bed.red.submit(request | {"labels": {"run": "first"}})
    first = send()
    bed.red.events("job")
    (bed.folder / "record").rename(bed.folder / "record.1")
    first += send()
    bed.controller.kill()
    first += send()
    bed.start_controller()
    bed.red.release("job")
    bed.red.submit(request | {"labels": {"run": "second"}})
    second = send()
    bed.red.release("job")
    wait_for(lambda: (bed.folder / "record").read_text().count('"job is released') == 2)
    argv = [*SLUICE, "usage", "record.1", "record", "--by=label:run", "--tenant=red", "--csv"]
    table = subprocess.check_output(argv, cwd=bed.folder, text=True)
    assert f"first,1,0,{first},0" in table and f"second,1,0,{second},0" in table


def test_the_webhook_gets_every_event_in_order_though_it_fails_for_a_while(bed):
    bed.inbox.statuses += [503, 429]
    after = bed.client.events(limit=1)["last"]
    bed.red.submit({"id": "told", "source": "h1", "destinations": ["h2"], "mbps": 1})
    bed.red.release("told")
    events = bed.client.events(after=after)["events"]
    wait_for(lambda: bed.inbox.events[-2:] == events)
    assert [(event["kind"], event["tenant"]) for event in events] == [
        ("admitted", "red"),
        ("released", "red"),
    ]
