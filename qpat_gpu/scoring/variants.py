"""Variants of the default method, scored on the same images: with a part left out, or with other assumed numbers."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.errors import QpatWarning
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.measurements import load_signals
from qpat_gpu.run.reconstruction import reconstruct
from qpat_gpu.scoring.cache import cache_folder, cached_draw
from qpat_gpu.scoring.comparisons import SATURATION, Maps, target_comparisons
from qpat_gpu.scoring.figures import Trial, case_figures
from qpat_gpu.scoring.suites import SUITES
from qpat_gpu.tissue.unknown_light.artefacts import ARTEFACTS
from qpat_gpu.tissue.unknown_light.maps.corrections import CORRECTIONS
from qpat_gpu.tissue.unknown_light.terms import TERMS

FIGURES = [f"{name}_{figure}" for figure in ("error", "coverage", "width") for name in ("absorption", SATURATION)]


class KnownImage(NamedTuple):
    image: Measurement
    truth: Maps


def _formed(signals: Any, truth: Maps, backend: str) -> KnownImage:
    assert isinstance(signals, Signals)
    with (chosen := get_backend(backend)).activated():
        return KnownImage(form_frame(signals, "model", chosen)[0], truth)


def drawn_images(cases: Sequence[str], seeds: range, backend: str) -> Iterator[KnownImage]:
    for case in cases:
        for seed in seeds:
            draw = partial(SUITES["scanners"].cases[case], seed, backend=backend)
            yield _formed(*cached_draw(cache_folder(None) / f"{case}-{seed}.npz", draw)[0], backend)


def stored_images(paths: Sequence[Path], backend: str) -> Iterator[KnownImage]:
    """Of another simulator. Beside NAME.npz, NAME.truth.npz has its maps and `targets`, with `origin` and `spacing`."""
    for path in paths:
        with np.load(path.with_suffix(".truth.npz")) as stored:
            truth = {
                name: values.astype(float) if values.dtype.kind == "f" else values for name, values in stored.items()
            }
        yield _formed(load_signals(path), truth, backend)


def mean_figures(images: Sequence[KnownImage], backend: str) -> list[float]:
    """Each of FIGURES, as a mean over the images."""
    with warnings.catch_warnings(action="ignore", category=QpatWarning):
        found = [target_comparisons(reconstruct(image, backend=backend), image, truth) for image, truth in images]
    row = case_figures([Trial([one], [one], of_targets=True) for one in found])
    return [np.nan if row[name] is None else row[name] for name in FIGURES]


@contextmanager
def without_part(name: str) -> Iterator[None]:
    """The term, artefact or correction whose class or function has this name."""
    terms, corrections, artefacts = list(TERMS), list(CORRECTIONS), dict(ARTEFACTS)
    parts: list[Any] = [*terms, *corrections, *artefacts.values()]
    if name not in {part.__name__ for part in parts}:
        raise ValueError(f"The method has no part named {name}.")
    TERMS[:] = [term for term in terms if term.__name__ != name]
    CORRECTIONS[:] = [correction for correction in corrections if correction.__name__ != name]
    for title in [title for title, find in artefacts.items() if find.__name__ == name]:
        del ARTEFACTS[title]
    try:
        yield
    finally:
        TERMS[:], CORRECTIONS[:] = terms, corrections
        ARTEFACTS.clear()
        ARTEFACTS.update(artefacts)
