"""Offers a request file to a live lab, with real traffic."""
