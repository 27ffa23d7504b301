"""Whether the brightest tissue looks more like blood when its wavelengths or its energies are read another way.

The fit of the light can bend a wrong spectrum into blood's, so this looks at the image itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qpat_gpu.blood.colour import ColourModel
from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.blood.water import transmission
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.validation import CENTIMETRES

FEWEST_WAVELENGTHS = 5
BELOW_SKIN, BRIGHT_QUANTILE, PLACES = 0.15, 0.95, 32  # the first in cm
USUAL_ECHO = 0.1
# On 32 simulated scans the right order always fitted best, and in most by more than this factor in χ².
CLEARLY_BETTER, GOOD_FIT = 2.0, 1.5
PULSE_SHARES = np.r_[0.2:0.86:0.05, 1.2:1.55:0.1]  # of its logged energy, that one pulse is tried at


@lru_cache(maxsize=1)
def _model(wavelengths: tuple[float, ...], specimen: str | None) -> ColourModel:
    """The frames of a series share it."""
    return ColourModel(np.array(wavelengths), specimen_named(specimen), np.zeros(len(wavelengths)))


def _bright_spectra(measurement: Measurement) -> np.ndarray:
    """(places, wavelengths), each a mean over a few pixels."""
    from scipy import ndimage

    spacing = np.multiply(measurement.spacing, CENTIMETRES[measurement.length_unit])
    reach = np.ceil(BELOW_SKIN / spacing).clip(1, measurement.grid).astype(int)
    inner = ndimage.minimum_filter(measurement.geometry.mask, 2 * reach + 1)
    images = np.nan_to_num(measurement.images, posinf=0, neginf=0).sum(axis=1, dtype=float)
    spectra = ndimage.uniform_filter(images, 5, axes=range(1, images.ndim))[:, inner].T
    spectra = spectra[(spectra > 0).all(axis=1)]
    if not len(spectra):
        return spectra
    bright = spectra[spectra.mean(axis=1) >= np.quantile(spectra.mean(axis=1), BRIGHT_QUANTILE)]
    return bright[:: 1 + len(bright) // PLACES]


def _likeliest_odd_pulse(model: ColourModel, spectra: np.ndarray) -> np.ndarray:
    """(wavelengths,): 1, but for the one share with which the median colour is most like blood's."""
    colour = np.median(spectra / spectra.mean(axis=1, keepdims=True), axis=0)
    shares = np.array([np.where(is_odd, share, 1) for is_odd in np.eye(len(colour)) for share in PULSE_SHARES])
    return shares[model.fit(colour / shares, echo=USUAL_ECHO).misfit.argmin()]


def order_warnings(measurement: Measurement) -> Iterator[str]:
    wavelengths, energies = measurement.wavelengths, measurement.pulse_energy
    if wavelengths is None or energies is None or len(set(wavelengths.tolist())) < FEWEST_WAVELENGTHS:
        return
    if not np.isfinite(haemoglobin_spectra(wavelengths)).all() or not len(spectra := _bright_spectra(measurement)):
        return
    model, before_water = _model(tuple(wavelengths), measurement.specimen), 1 / transmission(measurement)

    def misfit(per_energy: np.ndarray) -> float:
        return float(np.median(model.fit(per_energy * before_water, echo=USUAL_ECHO).misfit))

    as_given = misfit(spectra / energies)
    if as_given < GOOD_FIT:
        return
    others = {
        "with the wavelengths in the reverse order. Check --wavelengths": (spectra / energies)[:, ::-1],
        "without the pulses' energies. If the images were already divided by them, give --pulse-energy 1": spectra,
        "with the pulses' energies in the reverse order. Check --pulse-energy": spectra / energies[::-1],
    }
    least, how = min((misfit(other), how) for how, other in others.items())
    if least < min(as_given / CLEARLY_BETTER, GOOD_FIT):
        yield f"The tissue looks much more like blood {how}: if so, the saturation is wrong."
        return

    shares = _likeliest_odd_pulse(model, spectra / energies * before_water)
    if misfit(spectra / energies / shares) < min(as_given / CLEARLY_BETTER**2, GOOD_FIT):
        odd = int(abs(shares - 1).argmax())
        yield (
            f"The tissue looks much more like blood if the pulse at {wavelengths[odd]:g} nm had {shares[odd]:.0%} of "
            "its stated energy: if so, the saturation is wrong. Check --pulse-energy, or name any dye with "
            "--chromophores."
        )
