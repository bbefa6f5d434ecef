"""What Grafana needs of the dashboard. A live test runs its queries."""

from itertools import product

from tests.prometheus import DASHBOARD

PANELS = DASHBOARD["panels"]


def test_panels_have_their_own_ids_and_places():
    assert len({panel["id"] for panel in PANELS}) == len(PANELS)
    cells = [
        cell
        for at in (panel["gridPos"] for panel in PANELS)
        for cell in product(range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"]))
    ]
    assert len(set(cells)) == len(cells) and max(x for x, _ in cells) < 24


def test_panels_have_units_and_follow_the_variables():
    variables = {variable["name"]: variable["type"] for variable in DASHBOARD["templating"]["list"]}
    assert variables == {"datasource": "datasource", "tenant": "query"}
    for panel in PANELS:
        for target in panel.get("targets", ()):
            assert panel["datasource"] == {"type": "prometheus", "uid": "${datasource}"}
            assert panel["fieldConfig"]["defaults"]["unit"]
            by_tenant = "sluice_tenant_" in target["expr"] or "sluice_request_" in target["expr"]
            assert by_tenant == ('tenant=~"$tenant"' in target["expr"]), panel["title"]
