"""The default method where the light is not known: one objective over the tissue, the light and the scanner."""
