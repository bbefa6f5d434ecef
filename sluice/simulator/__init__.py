"""The controller's engine, run on requests that arrive and leave in simulated time."""

from sluice.simulator.demands import Requests, load_requests, to_demands
from sluice.simulator.results import Simulation, mbps_of
from sluice.simulator.run import Run, simulate

__all__ = ["Requests", "Run", "Simulation", "load_requests", "mbps_of", "simulate", "to_demands"]
