"""The servers that run network functions, as seen through their agents."""
