"""Finds the agents of a lab, which its switches name in their descriptions."""

import os
from ipaddress import ip_address
from pathlib import Path

from netmodel.agents import LAB_DESCRIPTION, lab_socket
from ryu_apps.framework import parser
from ryu_apps.openflow.channel import Channel
from ryu_apps.servers.agent import Agent


def lab_agent(channel: Channel, index: int) -> Agent | None:
    """The agent of the server with an index in the network file, if the switch is a lab's."""
    # A switch elsewhere has no business pointing the controller at this machine's sockets.
    if not ip_address(channel.datapath.address[0].removeprefix("::ffff:")).is_loopback:
        return None
    (descriptions,) = channel.query(parser.OFPDescStatsRequest(channel.datapath))
    text = os.fsdecode(descriptions[0].dp_desc) if descriptions else ""
    if not text.startswith(f"{LAB_DESCRIPTION}/"):
        return None
    return Agent(f"unix:{lab_socket(Path(text.removeprefix(LAB_DESCRIPTION)), index)}")
