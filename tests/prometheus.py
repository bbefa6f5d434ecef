"""The files in `deploy/`, and a real Prometheus on loopback that runs them."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import requests
import yaml

from tests.live.harness import free_ports
from tests.servers import ServerProcess
from tests.waiting import wait_for

DEPLOY = Path(__file__).resolve().parents[1] / "deploy"
ALERTS = DEPLOY / "prometheus/alerts.yml"
DASHBOARD = json.loads((DEPLOY / "grafana/sluice.json").read_text())
RULES = {
    rule["alert"]: rule
    for group in yaml.safe_load(ALERTS.read_text())["groups"]
    for rule in group["rules"]
}


def install(folder, token):
    """Copy the files to a folder and add the token, as an operator does. Gives the main file."""
    shutil.copytree(DEPLOY / "prometheus", folder, dirs_exist_ok=True)
    (folder / "sluice.token").write_text(f"{token}\n")
    return folder / "prometheus.yml"


def dashboard_queries(tenant):
    """Each query with its panel's title, and its variables filled in as Grafana does."""
    for panel in DASHBOARD["panels"]:
        for target in panel.get("targets", ()):
            query = target["expr"].replace("$tenant", tenant).replace("$__rate_interval", "1m")
            yield panel["title"], query


class Prometheus:
    def __init__(self, address, session):
        self._address, self._session = address, session

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}"
        answer = self._session.get(url, params=parameters, timeout=10)
        assert answer.ok, (parameters, answer.text)
        return answer.json()["data"]

    def wait_for_data(self, query):
        """The labels of each series that a query gives, once it gives any."""
        found = wait_for(lambda: self.get("query", query=query)["result"], 30, query)
        return [series["metric"] for series in found]

    def wait_for_alerts(self, *names):
        """The alerts of these names, once they and no others are pending or firing."""

        def only_these():
            found = {a["labels"].pop("alertname"): a for a in self.get("alerts")["alerts"]}
            return found.keys() == set(names) and [found[name] for name in names]

        return wait_for(only_these, 30, f"just the alerts {names}")


@contextmanager
def prometheus_server(folder, controller_url, token):
    """Run the shipped files, with only the target and the intervals changed."""
    path = install(folder, token)
    config = yaml.safe_load(path.read_text())
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "250ms"}
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [urlsplit(controller_url).netloc]
    path.write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    argv = [
        "prometheus",
        f"--config.file={path}",
        f"--storage.tsdb.path={folder}/data",
        f"--web.listen-address={address}",
    ]
    process = ServerProcess(argv, folder / "prometheus.log", f"http://{address}/-/ready")
    with process, requests.Session() as session:
        session.trust_env = False
        wait_for(process.serves, 30, "Prometheus")
        yield Prometheus(address, session)
