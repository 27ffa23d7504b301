"""Slices at several positions as volumes that 3D Slicer opens."""

from __future__ import annotations

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.atomic import atomically
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.version import FORMAT_VERSION

MOST_LAYERS = 2000


def _maps(result: Result) -> dict[str, np.ndarray]:
    maps = {"absorption": result.absorption.reshape(-1, *result.mask.shape)[0] / CENTIMETRES[result.length_unit]}
    if result.oxygen_saturation is not None:
        amounts = {
            name: amount for name, amount in result.concentrations.items() if not name.endswith("oxyhaemoglobin")
        }
        maps |= {"oxygen_saturation": result.oxygen_saturation} | amounts
    return maps if result.labels is None else maps | {"labels": result.labels}


def save_volumes(slices: dict[float, Path], stem: Path) -> None:
    """One NIfTI file per map, in mm; the absorption is the first wavelength's, per cm. Layers are as far apart as the
    closest slices, and each is the slice that is nearest to it."""
    import nibabel
    from scipy import ndimage

    positions, layers = np.array(sorted(slices)), list[Any]()
    for position in positions:
        result = load_result(slices[position])
        if result.mask.ndim != 2:
            return
        millimetres = 10 * CENTIMETRES[result.length_unit]
        spacing, origin = (millimetres * np.array(values) for values in (result.spacing, result.origin or (0, 0)))
        layers.append((origin, spacing, origin + spacing * (np.array(result.mask.shape) - 1), _maps(result)))
    low, step = (np.min([layer[k] for layer in layers], axis=0) for k in (0, 1))
    shape = np.rint((np.max([layer[2] for layer in layers], axis=0) - low) / step).astype(int) + 1
    count = min(round(np.ptp(positions) / np.diff(positions).min()), MOST_LAYERS) + 1
    depths = np.linspace(positions[0], positions[-1], count)
    affine = np.diag([*step, millimetres * (depths[1] - depths[0]), 1])
    affine[:3, 3] = *low, millimetres * depths[0]
    for name in set.intersection(*(set(layer[3]) for layer in layers)):
        planes = [
            ndimage.affine_transform(
                maps[name],
                np.diag(step / spacing),
                (low - origin) / spacing,
                tuple(shape),
                order=0,
                mode="grid-constant",
            )
            for origin, spacing, _, maps in layers
        ]
        volume = np.stack([planes[abs(positions - depth).argmin()] for depth in depths], axis=-1)
        image = nibabel.Nifti1Image(volume.astype(np.int16 if name == "labels" else np.float32), affine)
        image.header.set_xyzt_units("mm")
        image.header["descrip"] = f"qpat_gpu {name[:40]}, format {FORMAT_VERSION}"
        with atomically(stem.with_name(f"{stem.name}_{name}.nii.gz")) as file:
            file.write(gzip.compress(image.to_bytes(), 1))
