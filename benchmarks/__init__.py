"""Benchmarks of speed, solution quality and recovery. README.md here lists their targets."""
