"""Readers for network and request files."""
