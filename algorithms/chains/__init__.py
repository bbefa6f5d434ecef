"""Dedicated service chains: each request runs all its functions on one server (chapter 3)."""
