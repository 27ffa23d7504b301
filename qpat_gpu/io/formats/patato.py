"""PATATO's reconstructions: (frames, wavelengths, z, y, x), in arbitrary units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.hdf5 import value_at, variable_of
from qpat_gpu.io.source import Source, Variable, source_of

NO_IMAGE = "The PATATO file holds signals but no image. Reconstruct it with PATATO first."


def recognises(file: Any) -> bool:
    return "recons" in file or ("raw_data" in file and "wavelengths" in file)


def _image(file: Any, dataset: Any) -> Variable:
    stored, attributes = variable_of(dataset), dataset.attrs
    shape = (*stored.shape[:2], *stored.shape[:1:-1])
    views = [attributes.get(f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}", attributes.get("RECON_FOV")) for axis in "XYZ"]
    steps = None
    if all(view is not None or n == 1 for view, n in zip(views, shape[2:])):
        steps = (1.0, 1.0, *(float(view) / (n - 1) if n > 1 else 1.0 for view, n in zip(views, shape[2:])))
    wavelengths = attributes.get("wavelengths", value_at(file, "wavelengths"))
    return replace(
        stored,
        shape=shape,
        fetch=lambda index: stored.fetch(index[:1]).swapaxes(-1, -3),
        axes="fwxyz",
        steps=steps,
        unit="m",
        facts={"calibrated": False} | ({} if wavelengths is None else {"wavelengths": wavelengths}),
    )


def read(file: Any) -> Source:
    datasets = [dataset for group in file.get("recons", {}).values() for dataset in group.values()]
    if not datasets:
        raise InputError(NO_IMAGE)
    return source_of("PATATO", [_image(file, dataset) for dataset in datasets if dataset.ndim == 5])
