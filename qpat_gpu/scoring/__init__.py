"""The benchmark: any method against the truth of simulated scans, beside the plain method."""
