"""NIfTI-1 and NIfTI-2, plain or gzipped. Voxels keep their stored order, and the affine goes into the result."""

from __future__ import annotations

import gzip
import json
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.formats.stacking import stack_maps, unstack_maps
from qpat_gpu.io.source import Source, Variable, rounded, source_of

UNITS = {"meter": "m", "mm": "mm", "micron": "um"}
SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
MOST_CHANNELS = 4
HEADER_BYTES = 352


def version_of(head: bytes) -> int | None:
    return 1 if head[344:347] == b"n+1" else 2 if head[4:7] == b"n+2" else None


def _described(image: Any) -> dict[str, Any]:
    header, (space, time) = image.header, image.header.get_xyzt_units()
    described: dict[str, Any] = {"steps": tuple(map(rounded, header.get_zooms())), "unit": UNITS.get(space)}
    if header["sform_code"] or header["qform_code"]:
        described["affine"] = np.diag([10 * CENTIMETRES[UNITS.get(space, "mm")]] * 3 + [1]) @ image.affine
    if len(image.shape) in (4, 5):
        # Most writers say "seconds" of any fourth axis, and leave its step at 1.
        timed = time in SECONDS and (header.get_zooms()[3] != 1 or image.shape[3] > MOST_CHANNELS)
        described["meanings"] = ("xyzfc" if timed else "xyzcp")[: len(image.shape)]
        if timed:
            described["times"] = np.arange(image.shape[3]) * rounded(header.get_zooms()[3]) * SECONDS[time]
    return described


def read(path: Path, stack: ExitStack) -> Source:
    import nibabel

    file: Any = stack.enter_context(path.open("rb"))
    if file.peek(2)[:2] == b"\x1f\x8b":
        file = stack.enter_context(gzip.GzipFile(fileobj=file))
    kind: Any = nibabel.Nifti1Image if version_of(file.read(HEADER_BYTES)) == 1 else nibabel.Nifti2Image
    file.seek(0)
    image = kind.from_file_map({"image": nibabel.FileHolder(fileobj=file)}, mmap=False)
    header = image.header
    variable = Variable(
        "image",
        tuple(map(int, image.shape)),
        header.get_data_dtype(),
        lambda index: image.dataobj[index] if index else np.asanyarray(image.dataobj),
        reads_parts=True,
        **_described(image),
    )
    for extension in header.extensions:
        if extension.get_code() == 6:
            ours = unstack_maps(
                extension.get_content(), lambda: np.ascontiguousarray(np.moveaxis(variable.read(), -1, 0))
            )
            if ours:
                return source_of("NIfTI", ours)
    return source_of("NIfTI", [variable], "image")


def write(file: IO[bytes], arrays: dict[str, Any]) -> None:
    """The maps lie along the fourth axis, and a JSON comment in the header names them."""
    import nibabel

    maps, description = stack_maps(arrays)
    to_mm, ndim = 10 * CENTIMETRES[str(arrays["length_unit"])], len(arrays["spacing"])
    affine = np.eye(4)
    affine[:ndim, :ndim], affine[:ndim, 3] = (
        to_mm * np.diag(arrays["spacing"]),
        to_mm * np.array(arrays.get("origin", 0)),
    )
    volume = np.moveaxis(maps if maps.ndim == 4 else maps[..., None], 0, -1)
    image = nibabel.Nifti1Image(volume, np.reshape(arrays.get("affine", affine), (4, 4)))
    image.header.set_xyzt_units("mm")
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(description).encode()))
    image.to_file_map({"image": nibabel.FileHolder(fileobj=file)})  # type: ignore[arg-type]


def write_compressed(file: IO[bytes], arrays: dict[str, Any]) -> None:
    with gzip.GzipFile("", "wb", 1, file) as compressed:
        write(compressed, arrays)  # type: ignore[arg-type]
