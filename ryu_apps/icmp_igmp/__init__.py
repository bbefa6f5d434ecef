"""Passes ICMP errors on to their senders, and asks hosts by IGMP which groups they have joined."""
