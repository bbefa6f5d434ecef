"""Readers for network, request and tenant files, and writers for networks."""
