"""The paper's experiments, on simulated channels: `python -m benchmarks.paper`."""
