"""Placements as flows, groups and meters in plain data; their diff; a packet trace. Pure."""
