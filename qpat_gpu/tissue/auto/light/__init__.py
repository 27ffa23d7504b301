"""Tissue under a light that is not known: the light is fitted, and the absorption follows from it."""
