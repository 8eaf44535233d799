"""Experiments and benchmarks, run on the firmware's own code."""
