"""Files in and out: one module per format, and the rules that turn their variables into a measurement."""
