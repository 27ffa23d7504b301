"""One lab's scanner, which keeps its gain and its faults from scan to scan: a subject, and a reference phantom.

Its logged energies are off by a smooth function of wavelength, as they are behind a beam splitter, fibres and a bath.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.phantoms import scanners
from qpat_gpu.phantoms.bodies import gels, limbs, mice
from qpat_gpu.phantoms.bodies.body import WAVELENGTHS, Body
from qpat_gpu.phantoms.body_scans import GAIN_SD, Subject, scan_body
from qpat_gpu.phantoms.sampling import Request, Simulation

LEVEL_SD, SPECTRUM_SD = 0.04, 0.01  # of a phantom's stated values, as an integrating sphere gives them


def _anaemic_mouse(rng: np.random.Generator) -> Body:
    """No prior on whole blood can set its level."""
    body = mice.mouse(rng)
    return replace(body, haemoglobin=body.haemoglobin * rng.uniform(0.5, 0.7))


LABS = {
    "lab": (scanners.ring, _anaemic_mouse, gels.uniform_cylinder),
    "lab-handheld": (scanners.handheld, limbs.forearm, gels.uniform_slab),
}


class Lab(NamedTuple):
    subject: Simulation
    phantom: Simulation  # its scan states its coefficients, and its truth has the light's `colour`


def _tint(rng: np.random.Generator) -> np.ndarray:
    along = np.interp(WAVELENGTHS, (min(WAVELENGTHS), max(WAVELENGTHS)), (-1, 1))
    log_tint = rng.choice([-1, 1]) * rng.uniform(0.1, 0.2) * along + rng.uniform(-0.07, 0.07) * along**2
    return np.exp(log_tint - log_tint.mean())


def _with_keys(scan: Simulation, **keys: Any) -> Simulation:
    signals = scan.signals and replace(scan.signals, **keys)
    return replace(scan, measurement=replace(scan.measurement, **keys), signals=signals)


def draw_lab(name: str, request: Request, rng: np.random.Generator) -> Lab:
    draw_scanner, draw_subject, draw_phantom = LABS[name]
    scanner, tint, grueneisen = draw_scanner(rng), _tint(rng), rng.uniform(0.8, 1.5)
    scanner = scanner._replace(tint=tint, channel_gains=rng.normal(1, GAIN_SD, len(scanner.probe.detectors)))
    subject_body, phantom_body = draw_subject(rng), draw_phantom(rng)
    subject = scan_body(Subject(subject_body, scanner), request, rng)[0]
    phantom = scan_body(Subject(phantom_body, scanner._replace(tint=grueneisen * tint)), request, rng)[0]

    gel, wavelengths = phantom_body.parts[0].tissue, np.array(WAVELENGTHS)
    true = np.array([gel.absorption_besides_blood(wavelengths), gel.scattering_at(wavelengths)])
    absorption, scattering = true * rng.normal(1, LEVEL_SD, (2, 1)) * rng.normal(1, SPECTRUM_SD, true.shape)
    log = {} if request.signals else {"pulse_energy": np.ones(len(tint))}  # signals have their own
    phantom = _with_keys(
        phantom,
        background_absorption=absorption,
        background_scattering=scattering,
        grueneisen=round(grueneisen * rng.normal(1, LEVEL_SD), 2),
        beam_height=subject.measurement.beam_height,
        **log,
    )
    return Lab(_with_keys(subject, **log), replace(phantom, truth=phantom.truth | {"colour": tint}))
