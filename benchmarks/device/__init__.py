"""The benchmark of one device, which `python -m benchmarks --device` runs."""
