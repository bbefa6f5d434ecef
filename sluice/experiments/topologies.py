"""The topologies and arrivals of chapters 3 and 4, with the capacities of section 3.7.1.

GÉANT is the Topology Zoo's map of 2012, with 37 switches to the thesis's 40. CAIDA's maps are of
August 2024. They have 237, 560 and 1,108 two-way links, where the thesis counts 296, 762 and 886
links in Rocketfuel's.
"""

import json
import math
from importlib.resources import files

from netmodel.demand import Demand
from netmodel.files.catalogue import real_network
from netmodel.files.text import collecting_notices
from netmodel.generators import barabasi_albert, with_random_capacities, with_servers
from netmodel.network import Link, Network, Switch
from netmodel.workloads import Workload, generate

GEANT = "GÉANT"

#: Rocketfuel's maps are not in topohub. These are the CAIDA maps nearest to them in switches:
#: 122, 160 and 211, for the 121, 172 and 212 of AS 4755, AS 1755 and AS 3967.
ISPS = ("AS 852", "AS 8151", "AS 701")

_GEANT_SERVERS = 9
#: The thesis counts servers only for GÉANT.
_SWITCHES_PER_SERVER = 10


def chain_network(
    topology: str | int, seed: int, thinning: int = 1, mhz: tuple[int, int] = (4000, 8000)
) -> Network:
    """`GEANT`, one of `ISPS`, or a Barabási-Albert graph of that many switches.

    Link speeds are divided by `thinning`.
    """
    if isinstance(topology, int):
        network = barabasi_albert(topology, seed=seed)
    elif topology == GEANT:
        with collecting_notices():  # drop notices about link speeds, which are redrawn below
            network = real_network("zoo", "Geant2012")
    else:
        network = _caida(topology.removeprefix("AS "))
    servers = math.ceil(len(network.switches) / _SWITCHES_PER_SERVER)
    mbps = (1000 // thinning, 10_000 // thinning)
    network = with_random_capacities(network, seed, (1000, 8000), mbps, duplex="full")
    return with_servers(network, _GEANT_SERVERS if topology == GEANT else servers, seed, mhz)


def arrivals(network: Network, workload: Workload, slots: int | None) -> list[Demand]:
    """The workload's `count` in one slot, or a Poisson number with that mean in each of `slots`."""
    if not slots:
        return generate(network, workload)
    mean = workload.count * slots
    # Ten standard deviations over the mean, so that the last slot is never cut short.
    fields = dict(workload, count=mean + 10 * math.isqrt(mean) + 10, per_slot=workload.count)
    return [demand for demand in generate(network, Workload.parse(fields)) if demand.slot < slots]


def _caida(number: str) -> Network:
    """The links of an autonomous system. Its nodes' names repeat, so their ids are used."""
    data = json.loads((files("topohub") / f"data/caida/2024-08/{number}.json").read_bytes())
    return Network(
        switches=tuple(Switch(name=f"s{node['id']}") for node in data["nodes"]),
        links=tuple(Link(a=f"s{e['source']}", b=f"s{e['target']}") for e in data["edges"]),
    )
