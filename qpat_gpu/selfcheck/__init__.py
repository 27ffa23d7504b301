"""Checks that a user can run on their own machine: each kernel against plain NumPy, and a whole reconstruction."""
