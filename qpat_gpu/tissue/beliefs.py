"""What is believed of light and tissue before the data are seen. specimens.toml adds what a kind of sample is like.

Lengths are in cm. A spread is a standard deviation, and that of a positive quantity is its logarithm's. "Judged"
marks a value that no source gives, and that was set on simulations and on measured discs.
"""

# The light. Judged: each entry is a distance along the surface, and how much the light varies over it.
SURFACE_LIGHT = {2.5: 1.5, 1.0: 0.6, 0.4: 0.1}
BORDER_LIGHT = {3.0: 4.0, 1.0: 1.0}  # on the faces of an image that is tissue throughout
BORDER_COLOUR = 0.3  # the share of that in which wavelengths differ
PULSE_ENERGY = 0.012  # of a stated energy: a power meter's repeatability, and the skin's reflectance
WATER_COUPLED = 1.03  # the refractive index of tissue over water's, 1.37 / 1.33 (Jacques 2013)
SKIN_SHARE, SKIN_LOSS = -0.2, 0.8  # the log of the diffuse light that skin takes, over all that it absorbs; its spread
USUAL_BEAM = 0.42  # the deviation across the slice of a beam that is 1 cm high
LEAST_SLICE_LOSS = 0.1  # per cm², the square of the transverse decay where nothing is known of the beam
SLICE_LOSS = 0.15  # its spread for a thin slice under a stated beam; a thick slice or an unstated beam adds to it

# Photon transport, against Monte Carlo. Within the first free paths the fluence is below diffusion's.
FIRST_LAYER, FIRST_LAYER_SPREAD = 0.3, 0.2  # at the surface
FIRST_LAYER_RATE = 2.5  # per free path
STREAMING = 0.15  # in an absorber it is lower by this times sqrt(absorption / attenuation)
DIFFUSION_MODEL, DIFFUSION_MODEL_COLOUR = 0.05, 0.007  # what is left at depth

# The tissue. Judged.
TEXTURE_LENGTH = 0.15  # tissue this far apart counts as a new sample
MOST_TEXTURE = (0.2, 0.05)  # within one tissue, in brightness and in colour
LEAST_TEXTURE = (0.015, 0.005)
TAILS = 4.0  # Student's degrees of freedom, for whatever may be something else than it seems
EDGE = (0.8, 0.1)  # between two tissues
PIXEL_TEXTURE = 0.04  # between neighbouring pixels
UNSEEN_TISSUE = 0.35  # about the bulk, where no light arrives
LOCAL_SCATTERING = 0.2  # about the bulk's, where it is not mapped
SKIN_DEPTH = 0.08  # within it, nothing is taken to be like anything else
SUPERFICIAL_DEPTH = 0.4  # skin and fat end here, and only darkness below it tells of the bulk
SPECTRA = 0.02  # how closely tissue that is blood and water follows their tables

# Blood. The tables are for 150 g of haemoglobin per litre, and healthy adults have 120 to 175.
HAEMOGLOBIN = 0.12
STRONG_ABSORBER = 10.0  # per cm, twice whole blood in the near infrared
SMALLEST_VESSEL = 0.05  # the radius from which a scanner shows a vessel's inside; judged
VESSEL_IN_IMAGE = 0.25  # how far its brightness is off; judged

# Stated values.
STATED_SCATTERING, STATED_ABSORPTION, STATED_SLOPE = 0.07, 0.05, 0.1

# The scanner. Judged.
HAZE_LENGTH = 0.2  # as a share of the sample's size
HEARD_EDGE = 0.02  # the blur that takes out of an image what a probe hears best
THICK_SLICE = 0.28  # the error of an organ's brightness, per cm of the slice's deviation; a third as much in a phantom
THICK_FADING = 0.3  # how much less its image fades, per cm of that; twice as much in a body, whose organs end within it
PROCESSED = 0.3  # the error of a region's brightness in an image that another program has clipped or cropped
SHEET_IN_BAND = -1.5  # a probe that hears only a high band hears the skin louder than a vessel, by this logarithm
