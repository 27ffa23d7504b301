"""A scanner's images and signals of a body, in each of its states. Lengths are in cm.

The light, the scale and the speeds are not stated, and what is stated is a little off.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import absorption_of
from qpat_gpu.inputs.measurement import FULL_WIDTHS, Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.phantoms.bodies.body import Body, Cut
from qpat_gpu.phantoms.body_light import by_diffusion, by_photons
from qpat_gpu.phantoms.echoes import with_echoes
from qpat_gpu.phantoms.sampling import Request, Sampling, Simulation
from qpat_gpu.phantoms.scanners import Instrument
from qpat_gpu.phantoms.sound import ACROSS_STEP, Emission, listen
from qpat_gpu.phantoms.wear import hazy, worn

PIXEL, VOXEL = 0.02, 0.05
IMAGE_NOISE = 0.0, 3e-4  # relative, and as a share of the peak
LAYERS = np.array([0, 0.05, 0.1, 0.17, 0.25, 0.35, 0.48, 0.65, 0.9, 1.3])  # of |z|; the pressure is zero at the last
WIDENING = 2.2  # of a band of diffuse light, at depth
GAIN_SD, ENERGY_SD, STATED_WITHIN = 0.04, 0.01, 0.1


class Subject(NamedTuple):
    body: Body
    scanner: Instrument


class _Pressure(NamedTuple):
    imaged: np.ndarray  # (wavelengths, *grid): in the middle slice, or in the volume
    layers: np.ndarray | None = None  # these two as in `Emission`, for a slice that is listened to
    profiles: np.ndarray | None = None


def _flat(field: np.ndarray, grid: Sampling) -> np.ndarray:
    """A slice is cut with a third axis of one node."""
    return field[..., 0] if grid.ndim == 2 else field


def _optics(body: Body, cut: Cut, grid: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Absorption and diffusion. Outside, the diffusion is the bulk's."""
    absorption, scattering = body.absorption(cut).astype(float), body.scattering(cut)
    bulk = body.parts[0].tissue.scattering_at(np.array(body.wavelengths))[:, None, None, None]
    return _flat(absorption, grid), _flat(1 / (3 * np.where(cut.mask, absorption + scattering, bulk)), grid)


def _echoing(pressure: np.ndarray, body: Body, cut: Cut, grid: Sampling) -> np.ndarray:
    return with_echoes(pressure, body, cut, grid.fine_spacing[1]) if body.echoes else pressure


def _under_diffusion(body: Body, scanner: Instrument, cut: Cut, grid: Sampling, request: Request) -> _Pressure:
    optics, mask = _optics(body, cut, grid), _flat(cut.mask, grid)
    middle = optics[0] * by_diffusion(optics, mask, scanner.lamp, grid, request, wide=False)
    if grid.ndim == 3 or not request.signals:
        return _Pressure(middle)
    # The band widens with depth. Two Gaussians give the slice its own pressure, and the body its whole energy.
    whole = optics[0] * by_diffusion(optics, mask, scanner.lamp, grid, request, wide=True)
    wide = (whole - middle) / (WIDENING - 1)
    layers = _echoing(np.stack([middle - wide, wide], axis=-1), body, cut, grid)
    deviations = scanner.lamp.height / FULL_WIDTHS * np.array([[1], [WIDENING]])
    z = np.arange(0, 4 * deviations.max(), ACROSS_STEP)
    return _Pressure(middle, np.moveaxis(layers, -1, 1), np.exp(-((z / deviations) ** 2) / 2))


def _under_photons(
    states: Sequence[Body], scanner: Instrument, cut: Cut, grid: Sampling, request: Request, rng: np.random.Generator
) -> list[_Pressure]:
    if grid.ndim == 3 or not request.signals:
        fluences = by_photons(states, scanner.lamp, [*grid.axes, np.zeros(1)][:3], request, rng)
        return [_Pressure(_flat(body.absorption(cut) * fluence, grid)) for body, fluence in zip(states, fluences)]
    axes, middle = [*grid.axes, np.r_[-LAYERS[-2:0:-1], LAYERS[:-1]]], len(LAYERS) - 2
    z = np.arange(0, LAYERS[-1], ACROSS_STEP)
    profiles = np.array([np.interp(z, LAYERS, one) for one in np.eye(len(LAYERS))[:-1]])
    thick, pressures = states[0].cut(axes), []
    for body, fluence in zip(states, by_photons(states, scanner.lamp, axes, request, rng)):
        pressure = body.absorption(thick) * fluence
        # An element cannot tell one side of the slice from the other.
        heard = _echoing(pressure, body, thick, grid)
        folded = (heard[..., middle:] + heard[..., middle::-1]) / 2
        pressures.append(_Pressure(pressure[..., middle].copy(), np.moveaxis(folded, -1, 1), profiles))
    return pressures


def _truth(body: Body, cut: Cut, grid: Sampling) -> dict[str, np.ndarray]:
    """A node holds the mean of the coefficients over its cell."""
    absorption, diffusion = (grid.cell_means(maps if len(maps) > 1 else maps[0]) for maps in _optics(body, cut, grid))
    maps = {"targets": body.targets(cut), "mask": cut.mask}
    if len(body.wavelengths) > 1:
        maps["oxygen_saturation"] = body.saturation(cut).astype(float)
    at_nodes = {name: grid.at_nodes(_flat(values, grid)) for name, values in maps.items()}
    return {"absorption": absorption, "diffusion": diffusion, **at_nodes}


def _stated(subject: Subject, grid: Sampling, rng: np.random.Generator) -> dict[str, Any]:
    """The keys that images and signals share."""
    body, scanner = subject
    scattering, height, water = rng.uniform(1 - STATED_WITHIN, 1 + STATED_WITHIN, 3)
    is_slice = grid.ndim == 2
    return {
        "spacing": grid.spacing,
        "wavelengths": body.wavelengths if len(body.wavelengths) > 1 else None,
        "calibrated": False,
        "background_scattering": round(scattering * body.parts[0].tissue.scattering, 1),
        "beam_height": round(height * scanner.lamp.height, 2) if is_slice else None,
        "top": None if scanner.lamp.all_round else "y-",
        **({"water_path": round(water * scanner.water_path, 1)} if scanner.water_path else {}),
    }


def _recorded(
    pressures: list[_Pressure], scanner: Instrument, speeds: np.ndarray, grid: Sampling, rng: np.random.Generator
) -> np.ndarray:
    """(states, wavelengths, detectors, samples), before the noise."""
    layers = np.concatenate([one.imaged[:, None] if one.layers is None else one.layers for one in pressures])
    heard = listen(Emission(layers, grid.axes, pressures[0].profiles), scanner.probe, scanner.coupling_speed, speeds)
    gains = rng.normal(1, GAIN_SD, heard.shape[1]) if scanner.channel_gains is None else scanner.channel_gains
    heard *= np.reshape(gains, (-1, 1))
    return heard.reshape(len(pressures), -1, *heard.shape[1:])


def _signal_keys(subject: Subject, image: Measurement, grid: Sampling, rng: np.random.Generator) -> dict[str, Any]:
    body, probe = subject.body, subject.scanner.probe
    keys = {"detectors": probe.detectors, "sampling_rate": probe.sampling_rate, "specimen": body.specimen}
    keys |= {"grid": image.grid, "origin": grid.origin, "pulse_energy": rng.normal(1, ENERGY_SD, len(body.wavelengths))}
    if probe.facing is not None:
        keys |= {"element_width": probe.width, "element_height": probe.height, "elevation_focus": probe.focus}
    return keys | subject.scanner.stated


def scan_body(
    subject: Subject, request: Request, rng: np.random.Generator, later_states: Sequence[Body] = ()
) -> list[Simulation]:
    """One for the body, and one for each later state of it. They differ only in the body and in the noise."""
    (body, scanner), is_slice = subject, len(subject.body.half_sides) == 2
    cells = round(2 * max(body.half_sides) / (PIXEL if is_slice else VOXEL)) if request.cells is None else request.cells
    step = (3 if is_slice else 2) if request.refinement is None else request.refinement
    grid, states = Sampling(body.half_sides, cells, step, body.crop), [body, *later_states]
    cut, stated = body.cut([*grid.axes, np.zeros(1)][:3]), _stated(subject, grid, rng)
    # So that the two transports meet the same gains and noise.
    photons_rng = rng.spawn(1)[0]
    if request.transport == "diffusion":
        pressures = [_under_diffusion(state, scanner, cut, grid, request) for state in states]
    else:
        pressures = _under_photons(states, scanner, cut, grid, request, photons_rng)
    arriving = scanner.tint * np.exp(-scanner.water_path * absorption_of("water", np.array(body.wavelengths)))
    wavelengths: Any = slice(None) if len(body.wavelengths) > 1 else 0

    scans = []
    for state, pressure in zip(states, pressures):
        clean = (grid.cell_means(pressure.imaged).T * arriving).T[:, None][wavelengths]
        image, truth = request.noisy(clean, IMAGE_NOISE, rng), _truth(state, cut, grid)
        image = hazy(image, grid.ndim, rng) if request.flawed else image
        scans.append(Simulation(Measurement(image, mask=truth["mask"], **stated), truth))
    if not request.signals:
        return scans

    speeds = _flat(body.speed(cut), grid)
    heard = _recorded(pressures, scanner, speeds, grid, rng) * arriving[:, None, None]
    heard += scanner.noise * abs(heard[0]).max() * rng.standard_normal(heard.shape)
    heard = (worn(heard, rng) if request.flawed else heard.astype(np.float32))[:, :, None][:, wavelengths]
    in_tissue = 1 / np.mean(1 / speeds[speeds > 0].astype(float)) if is_slice else scanner.coupling_speed
    true_speeds = {"speed_of_sound": np.array(in_tissue), "coupling_speed": np.array(scanner.coupling_speed)}
    keys = stated | _signal_keys(subject, scans[0].measurement, grid, rng)
    keys |= {"speed_guess": in_tissue + 15} if request.flawed else {}
    return [
        replace(scan, truth=scan.truth | true_speeds, signals=Signals(one, **keys)) for scan, one in zip(scans, heard)
    ]
