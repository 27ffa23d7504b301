"""Regions whose saturation the user knows, as a pulse oximeter tells an artery's."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.overlaps import whole_regions

EXAMPLE = "as in --reference-saturation aorta=97%"


class Reference(NamedTuple):
    inside: np.ndarray  # its pixels in the tissue
    saturation: float


def _share(value: Any) -> float:
    text = str(value).strip()
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = np.nan
    if not 0 <= share <= 1:
        raise InputError(
            f"Cannot take {text!r} as a saturation. Give a share such as 0.97, or a percentage with its %."
        )
    return share


def checked_references(value: Any) -> dict[str, float]:
    """From a mapping, or from words such as "aorta=97%". A region's number becomes text."""
    pairs = (
        value.items() if isinstance(value, Mapping) else [str(word).rpartition("=")[::2] for word in np.ravel(value)]
    )
    if not pairs or not all(str(region).strip() for region, _ in pairs):
        raise InputError(f"reference_saturation needs a region's name or number and its saturation, {EXAMPLE}.")
    return {str(region).strip(): _share(saturation) for region, saturation in pairs}


def _label_of(region: str, names: tuple[str, ...], labels: list[int]) -> int:
    by_name = {name.casefold(): label for label, name in enumerate(names, 1)}
    number = region.casefold().removeprefix("region").strip()
    label = by_name.get(region.casefold(), int(number) if number.isdecimal() else None)
    if label is None or label not in labels:
        known = ", ".join(names[label - 1] if label <= len(names) else str(label) for label in labels[:20])
        raise InputError(f"reference_saturation names the region {region!r}, but the tissue's regions are: {known}.")
    return label


def references_in(measurement: Measurement, known: dict[str, float] | None) -> dict[int, Reference]:
    """By their labels."""
    if not known:
        return {}
    if measurement.labels is None:
        raise InputError("--reference-saturation needs its region: give --labels FILE.")
    if measurement.wavelengths is None or len(set(measurement.wavelengths.tolist())) < 2:
        raise InputError("--reference-saturation needs two wavelengths or more.")
    regions = whole_regions(measurement.labels, measurement.label_overlaps)
    regions = {label: part for label, inside in regions.items() if (part := inside & measurement.geometry.mask).any()}
    labels = {_label_of(region, measurement.label_names or (), list(regions)): share for region, share in known.items()}
    return {label: Reference(regions[label], share) for label, share in labels.items()}
