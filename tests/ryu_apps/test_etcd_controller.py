"""A real controller on a real etcd, in the cases that need no switch."""

import pytest

from ryu_apps.store.etcd_keys import Keys
from tests.certificates import certify
from tests.etcd import Proxy, etcd_cluster, etcd_server, swallow
from tests.live.harness import ControllerProcess
from tests.waiting import wait_for

pytestmark = pytest.mark.slow


def is_keepalive(call):
    return "lease/keepalive" in call


def assert_not_ready_because(controller, *causes):
    def explained():
        health = controller.client.health()
        texts = health["status"], controller.log
        return not health["ready"] and all(cause in text for cause in causes for text in texts)

    wait_for(explained, 30, f"/healthz and the log to say {causes}")


def wait_ready(controller):
    wait_for(lambda: controller.client.health()["ready"], 30, "it to lead")


def test_a_lost_keepalive_does_not_cost_the_lead(tmp_path):
    with (
        etcd_server(tmp_path) as url,
        Proxy(url) as proxy,
        ControllerProcess(tmp_path, None, f"--etcd={proxy.url}") as controller,
    ):
        wait_ready(controller)
        term = Keys(url, 30).get("leader").created
        proxy.spoil(swallow, is_keepalive)
        wait_for(lambda: proxy.spoiled, 30, "a keepalive")
        since = len(proxy.calls)
        wait_for(lambda: sum(map(is_keepalive, proxy.calls[since:])) > 10, 30, "a lease's worth")
        wait_ready(controller)
        assert Keys(url, 30).get("leader").created == term


def test_a_leader_says_that_etcd_is_down_and_goes_on_when_it_is_back(tmp_path):
    with (
        etcd_cluster(tmp_path, 1) as (etcd,),
        ControllerProcess(tmp_path, None, f"--etcd={etcd.url}", "--lease-s=2") as controller,
    ):
        wait_ready(controller)
        term = Keys(etcd.url, 30).get("leader").created
        with etcd.down():
            assert_not_ready_because(controller, etcd.url, "ECONNREFUSED")
            assert controller.client.send("GET", "/v1/requests")[0] == 503
        wait_ready(controller)
        assert Keys(etcd.url, 30).get("leader").created == term


def test_a_404_is_reported_with_the_least_version(tmp_path):
    with (
        etcd_cluster(tmp_path, 1, "--enable-grpc-gateway=false") as (etcd,),
        ControllerProcess(tmp_path, None, f"--etcd={etcd.url}") as controller,
    ):
        assert_not_ready_because(controller, "answered 404", "etcd 3.4 or later")
        assert controller.log.count("answered 404") == 1


def test_a_certificate_is_refused_until_its_authority_is_named(tmp_path, monkeypatch):
    ca, _ = certify(tmp_path, "ca")
    certificate, key = certify(tmp_path, "server", "ca")
    flags = f"--cert-file={certificate}", f"--key-file={key}"
    with etcd_cluster(tmp_path, 1, *flags, ca=ca) as (etcd,):
        controller = ControllerProcess(tmp_path, None, f"--etcd={etcd.url}")
        with controller:
            assert_not_ready_because(controller, "not trusted", "issuer", "REQUESTS_CA_BUNDLE")
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(ca))
        with controller:
            wait_ready(controller)
            keys = Keys(etcd.url, 30)
            keys.transact("absent", 0, [keys.put("leader", None)])
            wait_for(lambda: "lost the lead" in controller.log, 30, "a renewal over TLS")
