"""Reads the files of a running controller again, and follows them."""
