"""The command line, the REST client, the simulator and the experiments."""
