"""The default solver for real scans, in which the light is not known. docs/method.md has the whole method.

    image = μa × fluence(μa, w) × gain(w) + background(w) + noise,    w ~ N(0, I)

acquisition.py   what was acquired, on the coarse cells of cells.py; water.py is what the water shows
beliefs.py       what is believed of the tissue; ../priors.toml has every number that is assumed
artefacts/       the background and the gain, and what of them scatters
visibility.py    how far each cell can be trusted. model.py holds these four together, and scene.py uploads them
parameters.py    the weights w
fluence.py       the light, and model_image.py the image, each with its derivative
terms/           the objective. optimiser.py minimises it from start.py, and solver.py says when it has settled
posterior.py     how well w is then known
maps/            the image's own pixels divided by the fitted light, and their intervals

An "image" is one wavelength under one light. Arrays list them as rows, with the lights counting fastest.
"""
