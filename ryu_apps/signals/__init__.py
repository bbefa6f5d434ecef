"""What hosts and routers say about requests' packets: ICMP errors, and IGMP's joins and leaves."""
