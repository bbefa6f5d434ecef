"""Write a network as YAML or GraphML."""

import networkx as nx
import yaml

from netmodel.files.text import notice
from netmodel.network import Network


def as_yaml(network: Network) -> str:
    """All of the network. A speed or a delay that its source left out is left out again."""
    data = network.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    data = {name: part for name, part in data.items() if part} or {"switches": []}
    return yaml.safe_dump(
        data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=1000
    )


def as_graphml(network: Network) -> str:
    """The switches, and an edge for each cable. A notice names what GraphML does not carry."""
    graph = nx.MultiGraph()
    for switch in network.switches:
        graph.add_node(
            switch.name, tcam=switch.tcam, **dict(zip("xy", switch.position or (), strict=False))
        )
    for link in network.links:
        for mbps in link.cables or [link.mbps]:
            graph.add_edge(link.a, link.b, mbps=float(mbps), delay_ms=float(link.delay_ms))
    usual = Network(switches=network.switches, links=network.links).with_hosts()
    lost = [
        name
        for name in Network.model_fields
        if getattr(network, name) and getattr(network, name) != getattr(usual, name)
    ] + [
        name
        for name in ("dpid", "meters", "groups")
        if any(getattr(switch, name) is not None for switch in network.switches)
    ]
    if lost:
        notice(f"GraphML leaves out what YAML would keep: {', '.join(lost)}")
    return "\n".join([*nx.generate_graphml(graph, named_key_ids=True), ""])
