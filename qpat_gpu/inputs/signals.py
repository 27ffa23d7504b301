"""What a scanner's detectors recorded, and what is known about how."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibrated_scanner import (
    delay_warnings,
    differing_keys,
    refuse_other_count,
    refuse_other_detectors,
    supplied_keys,
)
from qpat_gpu.inputs.calibration import ONLY_COLOUR
from qpat_gpu.inputs.calibration_text import checked_calibration, stored_keys
from qpat_gpu.inputs.impulse_response import one_pulse
from qpat_gpu.inputs.measurement import LENGTH_POWERS, SPECIMENS, checked_water_path
from qpat_gpu.scanner.arrays import facing_axis, fills_a_plane, lies_on_a_curve
from qpat_gpu.scanner.presets import STATED_BY_SCANNER, named_scanner, positions_in_words

ACOUSTIC_MODELS = ("slice", "long")
ELEMENT_SIZES = ("element_width", "element_height", "elevation_focus")
FEWEST_DETECTORS, FEWEST_SAMPLES = 4, 32
SOUND_SPEEDS = (900.0, 2500.0)  # m/s, from silicone to plastics
ARRAY_SIZES = (1e-3, 0.5)  # metres
SAMPLING_RATES = (1e5, 1e10)
LARGEST_ELEMENT, WIDEST_BAND = 0.05, 4.0


@dataclass(frozen=True, eq=False, repr=False)
class Signals:
    """One frame of a recording. Checked once, here. Lengths are in `length_unit`, in the detectors' coordinates.

    signals: (wavelengths, lights, detectors, samples), in any unit; the leading axes are optional.
    detectors: positions (detectors, 1 to 3), a scanner's name, or a shape such as "arc,radius=4,angle=120".
    channel_order: for each row of the signals, its detector's number, from 0 or 1.
    sampling_rate: in Hz. delay: the seconds from the laser's pulse to the first sample, or "auto" to find them.
    pretrigger: the samples before the pulse, in place of a delay.
    speed_of_sound: in m/s, held if given. Otherwise it is found, near `speed_guess` if there is one.
    coupling_speed: of the medium between the detectors and the tissue, where that differs from the tissue's.
    detector_response: (2, n), frequencies in Hz and the amplitude at each.
    impulse_response: the same in time, at the sampling rate and centred on its middle sample; or beside a
        column of times; or one for each element.
    centre_frequency, bandwidth: from a data sheet, in Hz and as a share of that for an echo at -6 dB, if no response
    is given.
    element_width, element_height, elevation_focus: one detector's size in the imaged plane and across it, and the
        distance at which it is focused across it. A known scanner's are looked up.
    attenuation: of sound in the tissue, in dB per cm and MHz.
    acoustic_model: "slice" if the sources are thin across a 2D image, "long" if they run on. Found if absent.
    spacing, grid, origin: the image's nodes. What is absent is chosen to hold the sample, or `field_of_view`, which
        has a low and a high end per axis.
    calibration: what `calibrate` returned, or its file. It supplies what is not stated of the scanner.

    The other keys are handed to the `Measurement`. Without a mask, the tissue's outline is looked for.
    """

    signals: Any
    detectors: Any = None
    sampling_rate: Any = None
    speed_of_sound: Any = None
    detector_response: Any = None
    spacing: Any = None
    grid: Any = None
    origin: Any = None
    length_unit: str = "cm"
    wavelengths: Any = None
    pulse_energy: Any = None
    speed_guess: Any = None
    coupling_speed: Any = None
    delay: Any = None
    impulse_response: Any = None
    acoustic_model: Any = None
    field_of_view: Any = None
    illumination: Any = None
    boundary: Any = None
    refractive_index: Any = None
    collimated: Any = None
    grueneisen: Any = None
    mask: Any = None
    labels: Any = None
    label_names: Any = None
    background_absorption: Any = None
    background_diffusion: Any = None
    background_scattering: Any = None
    scattering_slope: Any = None
    calibrated: Any = None
    transverse_decay: Any = None
    beam_height: Any = None
    top: Any = None
    _files: tuple[Path, ...] = ()
    _notes: tuple[str, ...] = ()
    _: KW_ONLY
    element_width: Any = None
    element_height: Any = None
    elevation_focus: Any = None
    centre_frequency: Any = None
    bandwidth: Any = None
    attenuation: Any = None
    channel_order: Any = None
    pretrigger: Any = None
    specimen: Any = None
    water_path: Any = None
    water_absorption: Any = None
    underlay: Any = None
    time: Any = None
    calibration: Any = None
    underlay_spacing: Any = None
    underlay_origin: Any = None
    _warnings: tuple[str, ...] = ()
    _scanner_is_named: bool = False

    def __post_init__(self) -> None:
        self._set(length_unit=validation.length_unit(self.length_unit))
        for name, power in (LENGTH_POWERS | dict.fromkeys(ELEMENT_SIZES, 1)).items():
            self._set(**{name: validation.in_unit(name, getattr(self, name), self.length_unit, power)})
        self._set(time=None if self.time is None else validation.finite_number("time", self.time))
        self._check_signals()
        self._take_from_calibration()
        self._check_detectors()
        self._check_timing()
        self._check_grid()
        self._check_response()
        self._check_elements()
        self._check_width_against_pitch()
        self._check_against_calibration()

    @property
    def metres(self) -> float:
        """The length of `length_unit`."""
        return validation.CENTIMETRES[self.length_unit] / 100

    @property
    def start(self) -> float:
        """The seconds from the pulse to the first sample, as far as they are stated."""
        if self.pretrigger is not None:
            return float(-self.pretrigger / self.sampling_rate)
        return self.delay if isinstance(self.delay, float) else 0.0

    def arrays(self) -> dict[str, np.ndarray]:
        """Every key that has a value, as a file holds it."""
        return stored_keys(self, SIGNAL_KEYS)

    def __repr__(self) -> str:
        wavelengths, lights, detectors, samples = self.signals.shape
        recording = f"{detectors} detectors, {samples} samples at {self.sampling_rate / 1e6:g} MHz"
        return f"Signals({wavelengths} wavelength(s), {lights} light(s), {recording})"

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _check_signals(self) -> None:
        signals = validation.real_array("signals", self.signals, keep_integers=True)
        if self.wavelengths is not None:
            self._set(wavelengths=validation.positive("wavelengths", self.wavelengths).astype(float).reshape(-1))
        count = 1 if self.wavelengths is None else len(self.wavelengths)
        shaped = signals[:, None] if signals.ndim == 3 and count > 1 else signals[(None,) * max(4 - signals.ndim, 0)]
        if shaped.ndim != 4 or shaped.shape[2] < FEWEST_DETECTORS or shaped.shape[3] < FEWEST_SAMPLES:
            raise InputError(
                f"signals has shape {signals.shape}; it must be (wavelengths, lights, detectors, samples)."
            )
        if len(shaped) != count:
            raise InputError(f"The signals are at {len(shaped)} wavelength(s); give as many in nm with --wavelengths.")
        if not np.isfinite(shaped).any() or np.nanmin(shaped) == np.nanmax(shaped):
            raise InputError("The signals are constant or all NaN. Check the variable and the frame.")
        self._set(signals=shaped)
        if self.pulse_energy is not None:
            self._set(pulse_energy=validation.one_or_each("pulse_energy", self.pulse_energy, count, "wavelength"))

    def _take_from_calibration(self) -> None:
        self._set(calibration=(calibration := checked_calibration(self.calibration)))
        if calibration is None:
            return
        calibration.refuse_other_scan(self.wavelengths, None, self.pulse_energy is not None)
        refuse_other_count(calibration, self.signals.shape[2])
        stated = {name for name in SIGNAL_KEYS if getattr(self, name) is not None}
        self._set(**supplied_keys(calibration, stated, self.length_unit))

    def _check_against_calibration(self) -> None:
        if self.calibration is None:
            return
        refuse_other_detectors(self.calibration, self)
        warnings = delay_warnings(self.calibration, self)
        if self.calibration.gain is not None and (names := differing_keys(self.calibration, self)):
            self._set(calibration=replace(self.calibration, gain=None, gain_sd=None))
            warnings.append(f"The calibration's scanner has another {' and '.join(names)}. {ONLY_COLOUR}")
        self._set(_warnings=tuple(dict.fromkeys([*self._warnings, *warnings])))

    def _check_detectors(self) -> None:
        count, positions = self.signals.shape[2], self.detectors
        if positions is None:
            raise InputError("The detectors' positions are not known: give --detectors FILE, a scanner or a shape.")
        if words := validation.text_of(positions):
            scanner, positions = named_scanner(words), positions_in_words(words, count, self.metres)
            self._set(_scanner_is_named=scanner is not None)
            # A preset's other values are looked up by its positions, and the data may overrule them.
            for name in STATED_BY_SCANNER[: None if words.lower().endswith(".toml") else 1] if scanner else ():
                if scanner and getattr(self, name) is None:
                    self._set(
                        **{
                            name: validation.in_unit(name, scanner.get(name), self.length_unit, 1)
                            if name in ELEMENT_SIZES
                            else scanner.get(name)
                        }
                    )
        positions = validation.real_array("detectors", positions).astype(float)
        if positions.size == count == max(positions.shape, default=0):  # along a line
            positions = np.c_[positions.reshape(-1), np.zeros(count)]
        positions = positions.T if positions.ndim == 2 and len(positions) in (2, 3) else positions
        if positions.ndim != 2 or positions.shape[1] not in (2, 3):
            raise InputError(f"detectors has shape {positions.shape}; it must be (detectors, 2 or 3) positions.")
        if not np.isfinite(positions).all():
            number = np.flatnonzero(~np.isfinite(positions).all(axis=1))[0] + 1
            raise InputError(f"The position of detector {number} is missing or not a number. Correct it.")
        if len(positions) != count:
            hint = " They look transposed." if len(positions) == self.signals.shape[3] else ""
            raise InputError(
                f"There are {len(positions)} detectors, but the signals have shape {self.signals.shape}: their last "
                f"two axes must be detectors and samples.{hint}"
            )
        size = np.ptp(positions, axis=0).max() * self.metres
        if not ARRAY_SIZES[0] < size < ARRAY_SIZES[1]:
            raise InputError(
                f"The detectors span {size:.3g} m when their positions are read in {self.length_unit}, which no "
                "scanner does. The unit is wrong: set --length-unit."
            )
        stated = [np.size(value) for value in (self.grid, self.origin, self.spacing) if np.size(value) > 1]
        if positions.shape[1] == 2 and 2 not in stated and self.acoustic_model is None and fills_a_plane(positions):
            positions = np.c_[positions, np.zeros(count)]
            note = "The detectors' positions fill a plane, so they are taken to look along z, into a volume."
            self._set(_notes=(*self._notes, note))
        elif positions.shape[1] == 3 and (stated[0] == 2 if stated else lies_on_a_curve(positions)):
            # A line lies in many planes, and the field of view says which is imaged.
            viewed = np.reshape(self.field_of_view, (3, 2)) if np.size(self.field_of_view) == 6 else np.zeros((3, 2))
            across = 2 - int((np.ptp(positions, axis=0) + 1e-3 * np.ptp(viewed, axis=1))[::-1].argmin())
            positions = np.delete(positions, across, axis=1)
            if np.size(self.field_of_view) == 6:
                self._set(field_of_view=np.delete(viewed, across, axis=0))
        self._set(detectors=positions)

    def _check_timing(self) -> None:
        if self.sampling_rate is None:
            raise InputError("The sampling rate is not known: give --sampling-rate, in Hz.")
        limits = dict.fromkeys(("speed_of_sound", "speed_guess", "coupling_speed"), (SOUND_SPEEDS, "m/s"))
        for name, ((low, high), unit) in (limits | {"sampling_rate": (SAMPLING_RATES, "Hz")}).items():
            if getattr(self, name) is not None:
                self._set(**{name: (value := validation.positive_number(name, getattr(self, name)))})
                if not low <= value <= high:
                    raise InputError(f"{name} is {value:g}; it must be in {unit}, between {low:g} and {high:g}.")
        if self.pretrigger is not None:
            self._set(pretrigger=validation.positive_number("pretrigger", self.pretrigger, zero_allowed=True))
            if self.pretrigger > self.signals.shape[3] - FEWEST_SAMPLES:
                raise InputError(f"pretrigger counts samples, and the record has only {self.signals.shape[3]}.")
        if validation.text_of(self.delay) == "auto":
            self._set(delay="auto")
        elif self.delay is not None:
            delay = validation.real_array("delay", self.delay)
            if delay.size != 1 or not abs(delay.item()) < 1e-3:
                raise InputError("delay must be one time in seconds, such as 2.5e-6, or auto.")
            self._set(delay=float(delay.item()))

    def _check_grid(self) -> None:
        ndim = self.detectors.shape[1]
        if self.spacing is not None:
            self._set(spacing=validation.one_or_each("spacing", self.spacing, ndim, "axis"))
        if self.grid is not None:
            counts = validation.one_or_each("grid", self.grid, ndim, "axis")
            self._set(grid=validation.grid_shape("The image", tuple(counts.astype(int).tolist())))
        if self.origin is not None:
            self._set(origin=validation.coordinates("origin", self.origin, ndim))
        if self.field_of_view is not None:
            ends = validation.coordinates("field_of_view", self.field_of_view, 2 * ndim)
            self._set(field_of_view=np.sort(np.reshape(ends, (ndim, 2))))
        if self.acoustic_model is not None:
            self._set(acoustic_model=validation.choice("acoustic_model", self.acoustic_model, ACOUSTIC_MODELS))
            if ndim == 3:
                raise InputError("acoustic_model describes a 2D image; leave it out for a volume.")

    def _check_response(self) -> None:
        if self.detector_response is not None:
            table = validation.positive("detector_response", self.detector_response, zero_allowed=True).astype(float)
            table = table.T if table.ndim == 2 and len(table) != 2 else table
            if table.ndim != 2 or len(table) != 2 or table[0].max() < 1e4 or not table[1].any():
                raise InputError("detector_response must be (2, n): frequencies in Hz, and the amplitude at each.")
            self._set(detector_response=table[:, np.argsort(table[0])])
        if self.impulse_response is not None:
            stored = validation.real_array("impulse_response", self.impulse_response)
            pulse, notes = one_pulse(stored, len(self.detectors), self.sampling_rate)
            self._set(impulse_response=pulse, _notes=self._notes + notes)

    def _check_width_against_pitch(self) -> None:
        """Only a scanned element can be wider than the distance to the next, and a line of them seldom is."""
        if not self.element_width or self.detectors.shape[1] != 2 or facing_axis(self.detectors) is None:
            return
        pitch, unit = np.ptp(self.detectors, axis=0).max() / (len(self.detectors) - 1), self.length_unit
        warning = (
            f"The element_width of {self.element_width:g} {unit} is wider than the pitch of {pitch:.3g} {unit}, which "
            "blurs the image. Unless one element was scanned, give its unit, as in 0.25mm."
        )
        if self.element_width > 2 * pitch and warning not in self._warnings:
            self._set(_warnings=(*self._warnings, warning))

    def _check_elements(self) -> None:
        for name in (*ELEMENT_SIZES, "centre_frequency", "bandwidth", "attenuation"):
            if getattr(self, name) is not None:
                self._set(**{name: validation.positive_number(name, getattr(self, name), name == "attenuation")})
        for name in ELEMENT_SIZES[:2]:
            if (getattr(self, name) or 0) * self.metres > LARGEST_ELEMENT:
                raise InputError(f"{name} is {getattr(self, name):g} {self.length_unit}. Give its unit, as in 7.5mm.")
        if self.centre_frequency is not None and not SAMPLING_RATES[0] / 10 < self.centre_frequency:
            raise InputError(f"centre_frequency is {self.centre_frequency:g}; it must be in Hz, such as 5.2e6.")
        if (self.bandwidth or 0) > WIDEST_BAND:
            raise InputError(f"bandwidth is {self.bandwidth:g}; it must be a share of the centre, such as 0.77.")
        if self.water_path is not None:
            self._set(water_path=checked_water_path(self.water_path, self.length_unit))
        if self.specimen is not None:
            self._set(specimen=validation.choice("specimen", self.specimen, SPECIMENS))
        if self.channel_order is not None:
            order = validation.real_array("channel_order", self.channel_order).reshape(-1)
            order = order - (order.min() == 1)
            if not np.array_equal(np.sort(order), np.arange(len(self.detectors))):
                raise InputError(
                    f"channel_order must hold each of the {len(self.detectors)} detectors once, from 0 or 1; it "
                    f"has {len(order)} values, {len(set(order.tolist()))} of them different."
                )
            self._set(channel_order=order.astype(int))


SIGNAL_KEYS = tuple(field.name for field in fields(Signals) if not field.name.startswith("_"))
