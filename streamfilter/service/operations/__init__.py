"""What an operator sees and runs: metrics, logs, probes, and several workers on a machine."""
