"""The skin's own sound, sent back by the tissue below it.

The epidermis is a sheet, so it sends a plane wave down. Where the impedance Z changes, the share ½ d(ln Z) comes back.
What the depth d reflects is heard as if it were a source at the depth 2 d.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body, Cut

IMPEDANCE_PER_SPEED = 2.6  # denser tissue is faster, so ln Z changes that many times as much as ln c
GRAIN = 0.014  # of ln Z; it gives ultrasound its speckle
LAYER_BLUR = 0.03  # cm


def with_echoes(pressure: np.ndarray, body: Body, cut: Cut, step: float) -> np.ndarray:
    """`pressure` is (wavelengths, x, y, z), with the skin toward low y and `step` cm between nodes."""
    from scipy import ndimage

    epidermis, speeds = body.melanin(cut) > 0, body.speed(cut)
    if not epidermis.any():
        return pressure
    sheet = (pressure * epidermis).sum(axis=2, keepdims=True)
    speeds = np.where(cut.mask, speeds, speeds[epidermis].mean())
    impedance = ndimage.gaussian_filter(IMPEDANCE_PER_SPEED * np.log(speeds), LAYER_BLUR / step, axes=(0, 1))
    reflected = np.gradient(impedance + GRAIN * cut.blood_texture, axis=1) / 2
    skin, rows = cut.mask.argmax(axis=1)[:, None], np.arange(cut.parts.shape[1])[:, None]
    # One node's echo is spread over two.
    halfway = [np.take_along_axis(reflected, (skin + rows + odd) // 2, axis=1) for odd in (0, 1)]
    return pressure + sheet * (np.mean(halfway, axis=0) / 2 * (cut.mask & ~epidermis))
