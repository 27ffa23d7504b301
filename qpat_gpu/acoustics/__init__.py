"""Sound from an initial pressure to detectors: their arrays, and the acoustic operator with its adjoint."""
