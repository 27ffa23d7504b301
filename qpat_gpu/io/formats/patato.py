"""PATATO's files: signals, reconstructions as (frames, wavelengths, z, y, x), and drawn regions. Lengths are in m."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.drawing import Drawing, Outline
from qpat_gpu.inputs.validation import truth
from qpat_gpu.io.formats.hdf5 import numbers_at, variable_of
from qpat_gpu.io.formats.ithera import TICKS_PER_SECOND, declared_water
from qpat_gpu.io.source import Source, Variable, source_of

LATEST_SECOND = 1e13
WATER = "water-absorption-coefficients"


def recognises(file: Any) -> bool:
    return "recons" in file or ("raw_data" in file and ("wavelengths" in file or "GEOMETRY" in file))


def _times(file: Any, frames: int) -> np.ndarray | None:
    stamps = numbers_at(file, "timestamp")
    if stamps is None or stamps.size % frames:
        return None
    stamps = stamps.reshape(frames, -1)[:, 0]
    # The stamps count from the year 1, in seconds or in ticks.
    return (stamps - stamps[0]) / (TICKS_PER_SECOND if stamps[0] > LATEST_SECOND else 1)


def _of_frames(file: Any, frames: int) -> dict[str, Any]:
    """A polygon belongs to the frames at its position; in a clinical scan, which has none, to its repetition."""

    def each(name: str) -> np.ndarray | None:
        values = numbers_at(file, name)
        usable = values is not None and not values.size % frames and np.isfinite(values).all()
        return np.reshape(values, (frames, -1))[:, 0] if usable else None  # type: ignore[arg-type]

    millimetres, repetitions = each("Z-POS"), each("REPETITION")
    millimetres = millimetres if millimetres is not None and millimetres.any() else None
    marks = (
        {"z": millimetres} if millimetres is not None else {} if repetitions is None else {"repetition": repetitions}
    )
    return {
        "times": _times(file, frames),
        "positions": None if millimetres is None else millimetres / 1e3,
        "marks": marks,
    }


def _water(file: Any, wavelengths: int) -> dict[str, Any]:
    if (coefficients := numbers_at(file, WATER)) is None:
        return {}
    return declared_water(file[WATER].attrs.get("pathlength", []), coefficients, wavelengths)


def _ends(view: Any) -> np.ndarray:
    """A field of view is a width about the centre, or its two ends."""
    view = np.ravel(view).astype(float)
    return view if len(view) == 2 else view[0] * np.array([-0.5, 0.5])


def _logged_energies(file: Any, frames: int, wavelengths: int) -> np.ndarray | None:
    energies = numbers_at(file, "OverallCorrectionFactor")
    usable = energies is not None and energies.size == frames * wavelengths and (energies > 0).all()
    return np.reshape(energies, (frames, wavelengths)) if usable else None  # type: ignore[arg-type]


def _energies_of_image(file: Any, dataset: Any) -> dict[str, Any]:
    """PATATO divides the signals by the logged energies, and its later versions say whether it has."""
    said, logged = dataset.attrs.get("CorrectionFactorApplied"), _logged_energies(file, *dataset.shape[:2])
    maker = str(dataset.attrs.get("PREPROCESSING_ALGORITHM", "iThera"))
    was_divided = logged is not None and not maker.startswith("iThera") if said is None else truth("attribute", said)
    if was_divided:
        note = "PATATO has divided the image by the pulses' energies, so they are taken as equal."
        return {"frame_facts": {"pulse_energy": np.ones(dataset.shape[:2])}, "notes": (note,)}
    return {} if said is None or logged is None else {"frame_facts": {"pulse_energy": logged}}


def _image(file: Any, dataset: Any) -> Variable:
    stored, attributes = variable_of(dataset), dataset.attrs
    # The maker's own image is imported with the shape (x, y, z), though its values too run fastest along x.
    counts = tuple(int(attributes.get(f"RECONSTRUCTION_N{axis}", 0)) for axis in "XYZ")
    sides = counts if counts == stored.shape[2:] else stored.shape[:1:-1]
    shape = (*stored.shape[:2], *sides)

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        values = stored.fetch(index[:1])
        return values.reshape(*values.shape[:-3], *sides[::-1]).swapaxes(-1, -3)

    views = [attributes.get(f"RECONSTRUCTION_FIELD_OF_VIEW_{axis}", attributes.get("RECON_FOV")) for axis in "XYZ"]
    grid: dict[str, Any] = {}
    if all(view is not None or n == 1 for view, n in zip(views, shape[2:])):
        ends = [_ends(view if n > 1 else 0) for view, n in zip(views, shape[2:])]
        grid["steps"] = (1.0, 1.0, *(np.ptp(end) / (n - 1) if n > 1 else 1.0 for end, n in zip(ends, shape[2:])))
        grid["starts"] = (0.0, 0.0, *(end.min() for end in ends))
    wavelengths = attributes.get("wavelengths", numbers_at(file, "wavelengths"))
    backprojected = "backprojection" in dataset.name.lower().replace(" ", "")
    return replace(
        stored,
        shape=shape,
        fetch=fetch,
        axes="fwxyz",
        unit="m",
        facts={
            "calibrated": False,
            "wavelengths": wavelengths,
            "image_method": "backprojection" if backprojected else None,
            **_water(file, shape[1]),
        },
        **_of_frames(file, shape[0]),
        **_energies_of_image(file, dataset),
        **grid,
    )


def _signals(file: Any) -> Variable:
    dataset = file["raw_data"]
    stated, pulse = {**file.attrs, **dataset.attrs}, numbers_at(file, "irf")
    energies, are_logged = (
        _logged_energies(file, *dataset.shape[:2]),
        numbers_at(file, "OverallCorrectionFactor") is not None,
    )
    speed = np.asarray(stated.get("speedofsound", 0))
    facts = {
        "detectors": numbers_at(file, "GEOMETRY"),
        "wavelengths": numbers_at(file, "wavelengths"),
        "sampling_rate": stated.get("fs"),
        "speed_of_sound": speed if speed.dtype.kind in "iuf" and speed > 0 else None,
        "impulse_response": pulse if pulse is not None and pulse.any() else None,
        **_water(file, dataset.shape[1]),
    }
    by_frame = {} if energies is None else {"pulse_energy": energies}
    unusable = "The pulse energies are not used, since some are zero or missing. Give --pulse-energy."
    warnings = (unusable,) * (are_logged and energies is None and dataset.shape[1] > 1)
    return variable_of(
        dataset,
        axes="fwdt",
        unit="m",
        facts=facts,
        frame_facts=by_frame,
        warnings=warnings,
        **_of_frames(file, len(dataset)),
    )


def _marks(polygon: Any) -> tuple[tuple[str, float], ...]:
    stated = ((name, np.asarray(polygon.attrs.get(name, np.nan))) for name in ("z", "repetition"))
    return tuple(
        (name, float(value.flat[0])) for name, value in stated if value.dtype.kind in "iuf" and np.isfinite(value).all()
    )


def _regions(file: Any) -> list[Variable]:
    """Each polygon, each region's polygons together, and all the regions."""
    groups = {
        name: {
            one.name[1:]: Outline(name, [variable_of(one).read()[:, :2]], None, _marks(one)) for one in group.values()
        }
        for name, group in file.get("rois", {}).items()
    }
    every = {name: outline for group in groups.values() for name, outline in group.items()}
    parts = {name: [outline] for name, outline in every.items()}
    parts |= {f"rois/{name}": list(group.values()) for name, group in groups.items()}
    variables = [Variable.drawn(name, Drawing(tuple(some), True), is_part=True) for name, some in parts.items()]
    return [Variable.drawn("rois", Drawing(tuple(every.values()), True)), *variables] if every else []


def read(file: Any) -> Source:
    datasets = [dataset for group in file.get("recons", {}).values() for dataset in group.values()]
    variables = [_image(file, dataset) for dataset in datasets if getattr(dataset, "ndim", 0) == 5]
    heard = "raw_data" in file and file["raw_data"].ndim == 4
    if not (variables or heard):
        raise InputError("The PATATO file holds neither an image nor signals. Export it again.")
    variables += [_signals(file)] if heard else []
    return source_of("PATATO", variables + _regions(file), signals="raw_data" if heard else None)
