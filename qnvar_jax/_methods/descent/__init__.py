"""What every method shares: calibration, probes, the line search, noise and the stopping test."""
