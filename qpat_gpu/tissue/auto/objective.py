"""What the default method minimises, and what it believes before it has seen the data.

    image = scanner(gain × absorption × fluence(absorption, scattering, light)) + haze + noise

    objective = misfit of that image, in units of the noise
              + likeness: nearby tissue is alike, except across a few edges
              + spectra: where tissue looks like blood and water, it is
              + priors on the light, the gains, the haze, the slice's loss and the stated values

Each belief below is a standard deviation or a length of the physical world, not a setting of the search. Lengths are
in cm, and a spread of a positive quantity is that of its logarithm.
"""

# The light. Each entry is a distance along the surface, and how much the light varies over it.
UNKNOWN_LIGHT = {2.5: 1.5, 1.0: 0.8, 0.4: 0.15}
BORDER_LIGHT = {3.0: 4.0, 1.0: 1.0}  # where the image ends but the tissue goes on
LIGHT_BY_WAVELENGTH = 0.004  # the share of that variation in which wavelengths differ, on a true surface
BORDER_BY_WAVELENGTH = 0.3
PULSE_ENERGY = 0.012  # of a stated energy; it also covers the skin's reflectance
WATER_COUPLED = 1.03  # the refractive index relative to the surroundings, unless a Robin surface states one
SKIN_LOSS = 0.5  # of the light that the skin takes: it is too thin for diffusion to say
SLICE_LOSS = 0.05  # of the square of a stated transverse decay
UNSTATED_SLICE_LOSS = (0.15, 2.0)  # its typical value per cm², and its spread

# Photon transport. Within the first free paths the fluence is below diffusion's, by a share that is fitted.
FIRST_LAYER = (0.3, 0.2)  # at the surface: typical value and spread
FIRST_LAYER_RATE = 2.5  # per free path
# In an absorber the light streams as much as it diffuses. It is lower by this times sqrt(absorption / attenuation),
# which is about a free path over the distance in which it fades.
STREAMING = 0.15

# The tissue.
TYPICAL_ABSORPTION = (0.2, 1.0)  # of the bulk, per cm, and its spread
TEXTURE_LENGTH = 0.15  # tissue this far apart counts as a new sample
PAIR_DISTANCES = (0.04, 0.08, 0.16, 0.32, 0.64)
TEXTURE_TAILS = 4.0  # Student's degrees of freedom for the difference between two places in one tissue
EDGE = (0.8, 0.1)  # the difference between two tissues, in brightness and in colour
MOST_TEXTURE = (0.2, 0.05)  # in brightness and in colour
LEAST_TEXTURE = (0.01, 0.004)  # the diffusion model is no better than this
NODE_TEXTURE = 0.04  # between neighbouring nodes
SKIN_DEPTH = 0.08  # within it, nothing is taken to be like anything else
SUPERFICIAL_DEPTH = 0.4  # skin and fat end here, and only what lies deeper tells of the dark tissue
SPECTRA = 0.02  # how closely tissue that is blood and water follows their tables
MOST_STRAIN = 25.0  # of the objective. If following them costs more, the sample is something else
UNSEEN_TISSUE = 0.35  # about the bulk, where no light arrives
PATCH = 0.5  # the model's errors, and unseen tissue, are independent between patches of this size

# What the data cannot correct. These only widen the intervals.
STATED_SCATTERING = 0.05
ASSUMED_SCATTERING = 0.35
SCATTERING_SLOPE = (0.1, 0.4)  # of the power of the wavelength: stated, and assumed
DIFFUSION_MODEL = (0.045, 0.007)  # against photon transport, at depth: in brightness and in colour
UNKNOWN_HAZE = (0.6, 0.04)  # likewise, under a haze that the water does not surround
LOCAL_SCATTERING = 0.2  # about the bulk's, where it is not mapped

# The scanner.
HAZE_LENGTH = 0.17  # as a share of the image's size
