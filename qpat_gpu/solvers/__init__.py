"""Linear solvers for symmetric five- and seven-point stencils. They know operators, not light."""
