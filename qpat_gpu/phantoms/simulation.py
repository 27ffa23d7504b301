"""Any phantom's images and signals, worked out on a finer grid than the one they are given on."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs import validation
from qpat_gpu.phantoms.body_scans import Subject, scan_body
from qpat_gpu.phantoms.catalogue import find_phantom
from qpat_gpu.phantoms.ideal_scans import scan_phantom
from qpat_gpu.phantoms.sampling import Simulation, checked_request
from qpat_gpu.phantoms.shapes import Phantom


def simulate(
    phantom: str | Phantom | Subject,
    cells: int | None = None,
    noise: float | None = None,
    seed: int = 0,
    *,
    additive_noise: float | None = None,
    refinement: int | None = None,
    backend: str = "cpu",
    device: int | None = None,
    signals: bool = False,
    flawed: bool = False,
    transport: str = "diffusion",
    photons: int | None = None,
    anisotropy: float | None = None,
) -> Simulation:
    """Simulate `phantom` with `cells` cells along its longest side; what is left out takes the phantom's default.

    The light is solved on a grid `refinement` times finer (4 in 2D, 3 for a body's slice, 2 in 3D). Each value is
    multiplied by 1 + `noise` times a standard normal, and gains `additive_noise` times the images' peak times another.
    With `signals`, detectors listen to that finer grid. If `flawed`, the image is blurred and hazy, and the signals
    drift and have bad channels.

    With `transport="monte-carlo"` the light is `photons` photons (a million) of that `anisotropy` (0.5). A body is then
    lit and heard in 3D, which is much the harder test.
    """
    rng = np.random.default_rng(validation.whole_number("seed", seed, zero_allowed=True))
    request = checked_request(
        cells=cells,
        noise=noise,
        additive_noise=additive_noise,
        refinement=refinement,
        backend=backend,
        device=device,
        signals=signals,
        flawed=flawed,
        transport=transport,
        photons=photons,
        anisotropy=anisotropy,
    )
    chosen = find_phantom(phantom, rng) if isinstance(phantom, str) else phantom
    return scan_body(chosen, request, rng)[0] if isinstance(chosen, Subject) else scan_phantom(chosen, request, rng)
