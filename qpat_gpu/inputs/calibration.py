"""What a phantom has shown of one scanner. Lengths are in cm, and each SD is that of a logarithm.

    the light that enters the sample = gain × pattern(place) × colour(wavelength) × the logged pulse energy

in the image's unit, such that image = Grüneisen parameter × absorption per cm × fluence.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError

OTHER_PROGRAM = "another program"
IMAGE_KINDS = {
    "model": "a model-based image of ours",
    "backprojection": "a backprojection of ours",
    OTHER_PROGRAM: "another program's image",
}
SOUND_MODELS = ("elements", "slice", "long")  # the elements' own height, or else an `acoustic_model`
ONLY_COLOUR = "So only the light's colour is taken from it, and not the absorption's level."
SAME_WAVELENGTH, FARTHEST_BEYOND = 2.0, 15.0  # nm
TILT_LENGTH = 100.0  # nm, over which a slope of the colour is given
COLOUR_SD_PER_NM = 0.001  # from the nearest wavelength that was calibrated; chosen


def listed(wavelengths: np.ndarray) -> str:
    return (
        f"{', '.join(f'{nm:g}' for nm in wavelengths)} nm" if len(wavelengths) else "one wavelength that is not stated"
    )


class LightPattern(NamedTuple):
    """Samples of the light on the phantom's surface."""

    places: np.ndarray  # (samples, axes), in the image's coordinates
    light: np.ndarray  # (samples,), over its mean in the lit part
    sd: float
    area: float  # of that surface; in a slice, its length
    under_probe: bool


class PhantomFit(NamedTuple):
    """For the calibration's page, on coarse cells. Both images are (wavelengths, *cells), and NaN outside."""

    name: str
    measured: np.ndarray
    predicted: np.ndarray
    depths: np.ndarray  # NaN where the light is weak
    spacing: tuple[float, ...]
    top: str | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. Give it, or the file that `save_calibration` writes, as a scan's `calibration`.

    wavelengths: in nm, rising; empty if the phantom's one wavelength was not stated.
    colour: the light that arrives over the logged energy, with a geometric mean of 1.
    colour_sd, tilt_sd: its error at each wavelength on its own, and that of its slope per 100 nm.
    gain, gain_sd: None if the phantom's image cannot tell the absorption's level.
    pattern: None if the colour comes from a region of known saturation.
    pulse_energy, water_path, beam_height: as stated for the phantom, or None. The water's loss is part of `colour`.
    scanner: the keys of `Signals` that describe it; empty if the phantom came as an image.
    channel_gains, sound_model, samples: what was found in its signals, and their length.
    """

    wavelengths: np.ndarray
    colour: np.ndarray
    colour_sd: np.ndarray
    tilt_sd: float
    gain: float | None
    gain_sd: float | None
    pattern: LightPattern | None
    image_kind: str
    pulse_energy: np.ndarray | None = None
    water_path: float | None = None
    beam_height: float | None = None
    scanner: dict[str, Any] = field(default_factory=dict)
    channel_gains: np.ndarray | None = None
    sound_model: str | None = None
    samples: int | None = None
    warnings: tuple[str, ...] = ()
    _fits: tuple[PhantomFit, ...] = ()  # they are not stored
    _files: tuple[Path, ...] = ()

    def distances_to(self, wavelengths: np.ndarray | None) -> np.ndarray:
        """In nm, from each to the nearest that was calibrated; 0 for one of those."""
        if wavelengths is None or not len(self.wavelengths):
            return np.zeros(1)
        nearest = abs(wavelengths[:, None] - self.wavelengths).min(axis=1)
        return np.where(nearest > SAME_WAVELENGTH, nearest, 0.0)

    def at(self, wavelengths: np.ndarray | None, values: np.ndarray) -> np.ndarray:
        """One of its positive spectra, interpolated to these wavelengths."""
        if wavelengths is None or not len(self.wavelengths):
            return values[:1]
        return np.exp(np.interp(wavelengths, self.wavelengths, np.log(values)))

    def colour_sd_at(self, wavelengths: np.ndarray | None) -> np.ndarray:
        return np.hypot(self.at(wavelengths, self.colour_sd), COLOUR_SD_PER_NM * self.distances_to(wavelengths))

    @property
    def whole_colour_sd(self) -> np.ndarray:
        """At each of its wavelengths, with the tilt's."""
        if len(self.wavelengths) < 2:
            return np.zeros(1)
        return np.hypot(self.colour_sd, self.tilt_sd * (self.wavelengths - self.wavelengths.mean()) / TILT_LENGTH)

    def further_water(self, path: float | None) -> float:
        """In cm. The colour holds the phantom's water, so only a stated difference from that counts."""
        return 0.0 if path is None or self.water_path is None else path - self.water_path

    def warnings_at(self, wavelengths: np.ndarray | None) -> list[str]:
        """Its own, and one if a scan's wavelengths lie between its own."""
        warnings = [f"Of the calibration: {warning}" for warning in self.warnings]
        if wavelengths is not None and (is_between := self.distances_to(wavelengths) > 0).any():
            warnings.append(
                f"The calibration lacks the wavelengths {listed(wavelengths[is_between])}. The light's colour there "
                "was taken from their neighbours, with a wider interval. Scan the phantom at these too."
            )
        return warnings

    def _beyond(self, wavelengths: np.ndarray) -> np.ndarray:
        """Those of which it says nothing."""
        if not len(self.wavelengths):
            return wavelengths[1:]
        return wavelengths[abs(wavelengths - wavelengths.clip(*self.wavelengths[[0, -1]])) > FARTHEST_BEYOND]

    def refuse_other_scan(self, wavelengths: np.ndarray | None, ndim: int | None, energies_logged: bool) -> None:
        """One for which nothing of it holds."""
        if wavelengths is None and len(self.wavelengths) > 1:
            raise InputError(f"The calibration is for {listed(self.wavelengths)}. Give this scan's with --wavelengths.")
        if wavelengths is not None and len(beyond := self._beyond(wavelengths)):
            raise InputError(
                f"The calibration is for {listed(self.wavelengths)}, and says nothing of the wavelengths "
                f"{listed(beyond)}. Scan the phantom at those too."
            )
        if self.pattern is not None and ndim not in (None, own := self.pattern.places.shape[1]):
            raise InputError(f"The calibration is of another scanner: its image is {own}D, and this one {ndim}D.")
        if energies_logged and self.pulse_energy is None:
            raise InputError(
                "This scan has pulse energies, but the calibration was made without. Calibrate again with "
                "--pulse-energy."
            )

    def __repr__(self) -> str:
        gain = "no gain" if self.gain is None else f"gain {self.gain:.3g} ± {self.gain_sd:.0%}"
        return f"Calibration({len(self.colour)} wavelength(s), {gain}, {len(self.warnings)} warning(s))"
