"""Unicast and multicast routing (chapter 2)."""
