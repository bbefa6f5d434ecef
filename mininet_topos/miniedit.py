"""The files that MiniEdit saves, as the network that it would run."""

from collections import Counter
from ipaddress import IPv4Network
from typing import Any

from mininet_topos.from_topo import Options, to_network
from netmodel.network import Network

_OWN = ("hostname", "nodeNum", "controllers", "switchType", "sched", "netflow", "sflow")
_LEGACY = {"legacySwitch": "LegacySwitch", "legacyRouter": "LegacyRouter"}


def from_miniedit(data: Any) -> Network | None:
    """The network, or None if this JSON is not MiniEdit's."""
    if not isinstance(data, dict) or not data.keys() & {"application", "controllers"}:
        return None
    try:
        return to_network(*_parts(data))
    except KeyError as error:
        raise ValueError(f"a MiniEdit file that lacks {error}") from None
    except (TypeError, AttributeError, IndexError):
        raise ValueError("a MiniEdit file whose hosts, switches or links are damaged") from None
    except ValueError as error:
        advice = "addSwitch(name, dpid='a1')", "the DPID field of its Properties"
        raise ValueError(str(error).replace(*advice)) from None


def _parts(data: Options) -> tuple[dict[str, Options], dict[str, Options], list[Options]]:
    base = IPv4Network(data.get("application", {}).get("ipBase", "10.0.0.0/8"), strict=False)
    switches, hosts = {}, {}
    for node in data["switches"]:
        kind = _LEGACY.get(node["opts"].get("switchType"), "OVSSwitch")
        switches[node["opts"].get("hostname") or f"s{node['number']}"] = _options(node, kind)
    for node in data.get("hosts", []):
        options = _options(node, "Host")
        if "ip" not in options:
            options["ip"] = str(base[int(node["number"])])
        if "defaultRoute" in options:
            options["defaultRoute"] = f"via {options['defaultRoute']}"
        hosts[node["opts"].get("hostname") or f"h{node['number']}"] = options
    links, used = [], Counter[str]()
    for link in data.get("links", []):
        options = link.get("opts", {}) | {"cls": "TCLink"}
        for side, name in ("1", link["src"]), ("2", link["dest"]):
            if name not in switches and name not in hosts:
                raise ValueError(f"link {link['src']} - {link['dest']}: no node is named {name}")
            options |= {f"node{side}": name, f"port{side}": used[name] + (name in switches)}
            used[name] += 1
        links.append(options)
    return switches, hosts, links


def _options(node: Options, cls: str) -> Options:
    return {k: v for k, v in node["opts"].items() if v and k not in _OWN} | {"cls": cls}
