"""Network functions on a server: its agent, and the instances that the agent runs."""
