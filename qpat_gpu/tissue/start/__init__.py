"""First estimates, from which the methods start."""
