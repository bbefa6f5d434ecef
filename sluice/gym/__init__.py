"""Admission as a Gymnasium environment. Only this package needs the `gym` extra."""

from sluice.gym.environment import AdmissionEnv

__all__ = ["AdmissionEnv"]
