"""Light in tissue: the geometry, the sources and the diffusion operator with its derivative and adjoint."""
