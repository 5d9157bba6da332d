"""What an operator sees and runs: metrics, probes, and several workers on a machine."""
