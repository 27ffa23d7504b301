"""What was measured, and what is known about how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration_text import checked_calibration, stored_keys
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.laying import LAID_KEYS, lay_onto
from qpat_gpu.inputs.losses import checked_losses
from qpat_gpu.inputs.overlaps import flattened, is_stack_of_masks
from qpat_gpu.inputs.pixel_geometry import ROWS, PixelGeometry
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import BOUNDARIES, Optics
from qpat_gpu.light.outline import find_tissue
from qpat_gpu.light.patterns import TOPS, light_pattern
from qpat_gpu.solvers.lattice import Lattice

BACKGROUNDS = ("background_absorption", "background_diffusion", "background_scattering")
SPECIMENS = ("mouse", "limb", "breast", "brain", "phantom")
LONGEST_WATER_PATH = 25.0  # cm
LEAST_SCATTERING, MOST_SCATTERING = 0.5, 1000.0  # per cm
IMAGE_METHODS = ("model", "backprojection")
# The power of length in each key that may be written with a unit of its own.
LENGTH_POWERS = dict(zip(BACKGROUNDS, (-1, 1, -1))) | {
    "transverse_decay": -1,
    "beam_height": 1,
    "spacing": 1,
    "origin": 1,
    "water_path": 1,
    "water_absorption": -1,
}
# Under a Gaussian beam of deviation s across the slice, its middle loses light at the rate 0.7 / s.
FULL_WIDTHS = 2.355  # deviations in a Gaussian's full width at half maximum
DECAY_TIMES_HEIGHT = 0.7 * FULL_WIDTHS


@dataclass(frozen=True, eq=False)
class Provenance:
    """How a measurement was read or formed, for its result to tell."""

    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    """The first image's signals as (detectors, time): "measured", and what the image leaves "unexplained"."""
    outline_found: bool = False


def checked_optics(
    boundary: Any, refractive_index: Any, collimated: Any, transverse_decay: Any, ndim: int, solver: str = "auto"
) -> Optics:
    optics = Optics(
        validation.choice("boundary", boundary, BOUNDARIES),
        validation.positive_number("refractive_index", refractive_index),
        validation.truth("collimated", collimated),
        validation.positive_number("transverse_decay", transverse_decay, zero_allowed=True),
        solver,
    )
    if optics.collimated and optics.boundary != "robin":
        raise InputError("A collimated beam needs the Robin boundary; add --boundary robin.")
    if optics.transverse_decay and ndim == 3:
        raise InputError("transverse_decay describes a 2D slice; leave it at 0 for a volume.")
    return optics


def checked_water_path(value: Any, unit: str) -> float:
    path = validation.positive_number("water_path", value, zero_allowed=True)
    if path * validation.CENTIMETRES[unit] > LONGEST_WATER_PATH:
        raise InputError(f"water_path is {path:g} {unit}, longer than in any scanner. Give its unit, as in 3cm.")
    return path


def checked_illumination(value: Any, geometry: Geometry, top: str | None = None) -> np.ndarray:
    """Lights given as arrays or in words, as an array with at least one axis before the grid's."""
    if isinstance(value, str | list | tuple | np.ndarray) and np.asarray(value, dtype=None).dtype.kind == "U":
        value = np.stack([light_pattern(str(words), geometry, top) for words in np.atleast_1d(value)])
    light, grid = validation.real_array("illumination", value), geometry.lattice.shape
    if light.shape[-len(grid) :] != grid:
        raise InputError(f"illumination has shape {light.shape}, but must end in the grid's shape {grid}.")
    validation.positive(
        "illumination on the surface", light.reshape(-1, geometry.lattice.size)[:, geometry.surface], True
    )
    return light[None] if light.shape == grid else light


@dataclass(frozen=True, eq=False, repr=False)
class Measurement:
    """Photoacoustic images on the nodes of a grid indexed (x, y) or (x, y, z). Checked once, here.

    Arrays may be NumPy's or CuPy's. Every length and coefficient is in `length_unit`.

    pressure: (lights, *grid), or (wavelengths, lights, *grid) when `wavelengths` is given. NaN marks a missing pixel.
    spacing: the distance between nodes, once or per axis.
    illumination: (lights, *grid) or as `pressure`, read on the surface only; or one description per light, such as
        "all", "x-" or "y-,width=0.5". None estimates it from the image.
    boundary: "dirichlet" if `illumination` is the surface's fluence, "robin" if it is the energy per area that enters.
    grueneisen: one number or a map.
    mask: true where the tissue is, or "auto" to find it in the image.
    background_absorption, background_diffusion, background_scattering: of the bulk tissue, once or per wavelength.
        The scattering is the reduced one, and stands in for the diffusion.
    calibrated: false if `pressure` has an unknown factor, which may differ by wavelength.
    transverse_decay: the rate B at which a 2D slice loses light out of its plane.
    wavelengths: in nm.
    pulse_energy: relative, per wavelength. With it, the wavelengths share an unknown scale and light.
    beam_height: the light's full width at half maximum across a 2D slice, which sets the transverse decay.
    scattering_slope: b in scattering ~ wavelength^-b, for one `background_scattering`, which is then that at 800 nm.
    labels: the user's regions, as whole numbers on the grid; 0 is none. label_names: of regions 1, 2 and so on.
        Regions that overlap are a stack of masks (regions, *grid), which becomes `labels` and `label_overlaps`.
    underlay: an anatomical image, to show under the maps. underlay_spacing, underlay_origin: as `spacing` and `origin`,
        if it has another field. A mask or labels of its shape were drawn on it. All are resampled onto the grid.
    origin: where the first node lies. affine: a NIfTI file's, from indices to mm.
    top: the face that a picture has at its top: "y+" by default, "y-", or "x-" if rows run down.
    speed_of_sound, image_method: in m/s, and "model" or "backprojection"; of an image that was formed from signals.
    specimen: "mouse", "limb", "breast", "brain" or "phantom", whose published ranges then serve as priors.

    water_path: the water that the light crosses after its energy is measured. water_absorption: of that water at each
        wavelength, if it is not plain water.
    image_losses: what the scanner has lost, as `ImageLosses`; `form_image` states it.
    time: of this frame, in seconds.
    calibration: of the scanner: what `calibrate` returned, or its file.
    fluence: your own, shaped as `pressure`. The image is then only divided by it and by the Grüneisen parameter.
    A length or a coefficient may be text with a unit of its own, such as "10/cm".
    """

    pressure: Any
    spacing: Any
    length_unit: str = "cm"
    illumination: Any = None
    boundary: str = "dirichlet"
    refractive_index: float = 1.37
    collimated: bool = False
    grueneisen: Any = 1.0
    mask: Any = None
    background_absorption: Any = None
    background_diffusion: Any = None
    background_scattering: Any = None
    calibrated: bool = True
    transverse_decay: float = 0.0
    wavelengths: Any = None
    _files: tuple[Path, ...] = ()  # read by `load`, so that no result is saved over them
    _: KW_ONLY
    pulse_energy: Any = None
    beam_height: Any = None
    scattering_slope: Any = None
    labels: Any = None
    label_names: Any = None
    origin: Any = None
    affine: Any = None
    top: Any = None
    speed_of_sound: Any = None
    image_method: Any = None
    specimen: Any = None
    image_losses: Any = None
    water_path: Any = None
    water_absorption: Any = None
    label_overlaps: Any = None
    underlay: Any = None
    time: Any = None
    calibration: Any = None
    fluence: Any = None
    underlay_spacing: Any = None
    underlay_origin: Any = None
    _provenance: Provenance = Provenance()

    def __post_init__(self) -> None:
        unit = validation.length_unit(self.length_unit)
        self._set(**{name: validation.in_unit(name, getattr(self, name), unit, p) for name, p in LENGTH_POWERS.items()})
        self._check_pressure()
        grid = self.grid
        self._set(
            spacing=tuple(validation.one_or_each("spacing", self.spacing, len(grid), "axis").tolist()),
            length_unit=unit,
            calibrated=validation.truth("calibrated", self.calibrated),
        )
        optics = checked_optics(self.boundary, self.refractive_index, self.collimated, self.transverse_decay, len(grid))
        self._set(**{name: getattr(optics, name) for name in KEYS if hasattr(optics, name)})
        self._check_calibration()
        self._check_descriptions()
        self._lay_maps()
        self._paint_drawings()
        if validation.text_of(self.mask) is not None:
            validation.choice("mask", self.mask, ["auto"])
            self._set(
                mask=find_tissue(self.pressure.reshape(-1, *grid)),
                _provenance=replace(self._provenance, outline_found=True),
            )
        if self.mask is not None:
            self._set(mask=validation.tissue_mask(self.mask, grid))
        if self.labels is not None:
            self._set(
                labels=validation.region_labels(self.labels, np.ones(grid, bool) if self.mask is None else self.mask)
            )
        self._check_signal()
        self._check_grueneisen()
        self._check_backgrounds()
        if self.illumination is not None:
            self._check_illumination()
        if self.fluence is not None:
            self._check_fluence()

    @property
    def has_wavelength_axis(self) -> bool:
        if self.wavelengths is None or len(self.wavelengths) > 1:
            return self.wavelengths is not None
        # With one wavelength, (1, n, x, y) is a volume only if something else says so.
        stack = self.pressure.ndim == 4 and len(self.pressure) == 1
        return self.pressure.ndim == 5 or (stack and (np.size(self.spacing) == 2 or self.pressure.shape[1] < 3))

    @property
    def images(self) -> np.ndarray:
        """The pressure as (wavelengths, lights, *grid)."""
        return self.pressure if self.has_wavelength_axis else self.pressure[None]

    @property
    def grid(self) -> tuple[int, ...]:
        return self.images.shape[2:]

    @cached_property
    def optics(self) -> Optics:
        decay = self.transverse_decay if self.beam_height is None else DECAY_TIMES_HEIGHT / self.beam_height
        return Optics(self.boundary, self.refractive_index, self.collimated, decay)

    @property
    def notes(self) -> tuple[str, ...]:
        """What had to be assumed, found or left out while this was read or formed."""
        return self._provenance.notes

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry(Lattice(self.grid, self.spacing), self.mask)

    def arrays(self) -> dict[str, np.ndarray]:
        """Every key that has a value, as a measurement file holds it."""
        return stored_keys(self, KEYS)

    def __repr__(self) -> str:
        wavelengths, lights = self.images.shape[:2]
        spacing = f"({', '.join(f'{h:g}' for h in self.spacing)}) {self.length_unit}"
        return f"Measurement({wavelengths} wavelength(s), {lights} light(s), {self.grid} at {spacing})"

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_pressure(self) -> None:
        if isinstance(self.pressure, str | Path):
            raise InputError("pressure must be an array; read a file with qpat_gpu.load.")
        pressure = validation.real_array("pressure", self.pressure)
        count = 1
        if self.wavelengths is not None:
            self._set(wavelengths=validation.positive("wavelengths", self.wavelengths).astype(float).reshape(-1))
            count = len(self.wavelengths)
        if count > 1 and (pressure.ndim < 3 or len(pressure) != count):
            raise InputError(f"pressure has shape {pressure.shape}, but must start with the {count} wavelengths.")
        # A single light needs no axis of its own, where the spacing or the mask tells a volume from a stack.
        volume = np.size(self.spacing) == 3 or len(getattr(self.mask, "shape", ())) == 3
        if pressure.ndim == (count > 1) + 2 + volume:
            pressure = np.expand_dims(pressure, int(count > 1))
        if pressure.ndim < 3:
            raise InputError(f"pressure has shape {pressure.shape}; it must be (lights, x, y) or (lights, x, y, z).")
        self._set(pressure=pressure)
        if self.has_wavelength_axis and len(pressure) != count:
            raise InputError(f"pressure has shape {pressure.shape}, but only one wavelength is given.")
        validation.grid_shape(f"pressure of shape {pressure.shape}", self.grid)

    def _check_calibration(self) -> None:
        self._set(calibration=(calibration := checked_calibration(self.calibration)))
        if calibration is None:
            return
        calibration.refuse_other_scan(self.wavelengths, len(self.grid), self.pulse_energy is not None)
        if calibration.beam_height and self.beam_height is None and not self.transverse_decay:
            self._set(beam_height=calibration.beam_height / validation.CENTIMETRES[self.length_unit])

    def _check_descriptions(self) -> None:
        ndim = len(self.grid)
        checks: dict[str, Callable[[str, Any], Any]] = {
            "pulse_energy": partial(validation.one_or_each, count=len(self.images), of="wavelength"),
            "beam_height": validation.positive_number,
            "scattering_slope": partial(validation.positive_number, zero_allowed=True),
            "speed_of_sound": validation.positive_number,
            "time": validation.finite_number,
            "origin": partial(validation.coordinates, count=ndim),
            "affine": lambda name, value: np.reshape(validation.coordinates(name, value, 16), (4, 4)),
            "top": partial(validation.choice, options=TOPS),
            "image_method": partial(validation.choice, options=IMAGE_METHODS),
            "specimen": partial(validation.choice, options=SPECIMENS),
            "image_losses": checked_losses,
            "water_path": lambda name, value: checked_water_path(value, self.length_unit),
            "water_absorption": partial(validation.one_or_each, count=len(self.images), of="wavelength"),
            "label_overlaps": lambda _, value: np.ravel(value).astype(np.int64),
            "label_names": lambda _, value: tuple(map(validation.one_line, np.ravel(value))),
        }
        self._set(**{k: check(k, getattr(self, k)) for k, check in checks.items() if getattr(self, k) is not None})
        if self.beam_height is not None and ndim == 3:
            raise InputError("beam_height describes a 2D slice; leave it out for a volume.")

    def _lay_maps(self) -> None:
        millimetres = 10 * validation.CENTIMETRES[self.length_unit]
        pixels = PixelGeometry(
            self.grid,
            millimetres * np.array(self.spacing),
            None if self.origin is None else millimetres * np.array(self.origin),
            self.affine,
            first_axis=ROWS if self.top == "x-" else None,
        )
        keys = {name: getattr(self, name) for name in (*LAID_KEYS, "label_names", "top")}
        laid, told = lay_onto(pixels, keys, self.length_unit), self._provenance
        told = replace(told, notes=(*told.notes, *laid.notes), warnings=(*told.warnings, *laid.warnings))
        self._set(**laid.keys, _provenance=told)

    def _paint_drawings(self) -> None:
        metres = validation.CENTIMETRES[self.length_unit] / 100
        for name in (name for name in ("mask", "labels") if isinstance(getattr(self, name), Drawing)):
            drawing, centred = getattr(self, name), -(np.array(self.grid) - 1) * self.spacing / 2
            ends = zip(self.grid, self.spacing, self.origin or centred * drawing.centred)
            masks = drawing.on_grid([metres * (start + h * np.arange(n)) for n, h, start in ends], self.top)
            self._set(**{name: masks if name == "labels" else masks.any(axis=0)})
            if name == "labels" and self.label_names is None:
                self._set(label_names=drawing.names)
        if self.labels is not None and is_stack_of_masks(self.labels, self.grid):
            labels, overlaps = flattened(validation.real_array("labels", self.labels) > 0)
            self._set(labels=labels, label_overlaps=overlaps)

    def _check_signal(self) -> None:
        for index in np.ndindex(self.images.shape[:2]):
            image = self.images[index] if self.mask is None else self.images[index][self.mask]
            values = image[np.isfinite(image)]
            which = f" of light {index[1] + 1}" if self.images.shape[1] > 1 else ""
            which += f" at {self.wavelengths[index[0]]:g} nm" if len(self.images) > 1 else ""
            if not values.size:
                raise InputError(f"The pressure{which} is all NaN in the tissue. Check the variable and the mask.")
            if not values.any():
                raise InputError(f"The pressure{which} is all zero in the tissue. Check the variable and the mask.")
            if values.max() <= 0:
                raise InputError(f"The pressure{which} is nowhere positive. Check its sign, and that it is not in dB.")

    def _check_grueneisen(self) -> None:
        value = validation.real_array("grueneisen", self.grueneisen)
        if value.size == 1:
            self._set(grueneisen=validation.positive_number("grueneisen", value))
        elif value.shape == self.grid:
            validation.positive("grueneisen in the tissue", value if self.mask is None else value[self.mask])
            self._set(grueneisen=value)
        else:
            raise InputError(f"grueneisen has shape {value.shape}; give one number or a map of shape {self.grid}.")

    def _check_backgrounds(self) -> None:
        if self.background_diffusion is not None and self.background_scattering is not None:
            raise InputError("Give background_diffusion or background_scattering, not both: each fixes the other.")
        for name in BACKGROUNDS:
            if getattr(self, name) is not None:
                values = validation.one_or_each(name, getattr(self, name), len(self.images), "wavelength")
                self._set(**{name: values if len(values) > 1 else float(values[0])})
        if self.background_scattering is not None and self.length_unit in ("m", "um"):
            stated, unit = np.max(self.background_scattering), self.length_unit
            if not LEAST_SCATTERING <= (per_cm := stated / validation.CENTIMETRES[unit]) <= MOST_SCATTERING:
                raise InputError(
                    f"This scan's lengths are in {unit}, so a background scattering of {stated:g} is per {unit}: "
                    f"{per_cm:g} per cm, which no tissue has. Give its unit, as in --background-scattering 10/cm."
                )

    def _check_fluence(self) -> None:
        fluence, shape = validation.real_array("fluence", self.fluence), self.pressure.shape
        if fluence.squeeze().shape != self.pressure.squeeze().shape:
            raise InputError(f"fluence has shape {fluence.shape}, but pressure has shape {shape}. Give one per image.")
        in_tissue = fluence.reshape(-1, *self.grid)[:, self.geometry.mask]
        if np.isinf(in_tissue).any() or (in_tissue < 0).any() or not (in_tissue > 0).any(axis=1).all():
            raise InputError("Each image's fluence must be finite and not negative in the tissue, and not all zero.")
        self._set(fluence=fluence.reshape(shape))

    def _check_illumination(self) -> None:
        light = checked_illumination(self.illumination, self.geometry, self.top)
        if light.shape not in (self.images.shape[1:], self.images.shape):
            raise InputError(
                f"illumination has shape {light.shape}, but pressure has shape {self.pressure.shape}. "
                f"Give one light per image: shape {self.images.shape[1:]}."
            )
        if not light.reshape(-1, self.geometry.lattice.size)[:, self.geometry.surface].any(axis=1).all():
            raise InputError("One illumination is zero all over the tissue's surface, the only place where it is read.")
        self._set(illumination=light)


KEYS = tuple(entry.name for entry in fields(Measurement) if not entry.name.startswith("_"))


def with_messages(
    measurement: Measurement, notes: tuple[str, ...] = (), warnings: tuple[str, ...] = (), **changes: object
) -> Measurement:
    """A copy with those `changes`, whose result will also give these notes and warnings."""
    told = measurement._provenance
    provenance = replace(told, notes=(*told.notes, *notes), warnings=(*warnings, *told.warnings))
    return replace(measurement, _provenance=provenance, **changes)  # type: ignore[arg-type]
