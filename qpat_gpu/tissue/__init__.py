"""From images to optical coefficients. Each method is written once, for 2D and 3D and for both backends.

method.py        which solver runs
unknown_light/   the default for real scans: one image per wavelength, and a light that must be fitted too
known_light/     the default for stated lights, which also maps the scattering
lost_fading/     the default for delay-and-sum images, from which only spectra can be had
sqh/             the method of Dey, Borzì and Roy
fixed_point/     Cox's iteration, as a baseline
common/          what several of them use
solver.py        what every solver offers; estimate.py is what it returns
priors.toml      what is assumed before the data are seen
"""
