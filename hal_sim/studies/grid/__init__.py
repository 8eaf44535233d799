"""The experiments and benchmarks of grid control."""
