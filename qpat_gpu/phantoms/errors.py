"""How far a map is from the truth. Each measure takes an optional mask of the nodes to count."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np


def _pair(result: np.ndarray, truth: np.ndarray, mask: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    result, truth = np.asarray(result, float), np.asarray(truth, float)
    return (result - truth, truth) if mask is None else ((result - truth)[..., mask], truth[..., mask])


def percent_error(result: np.ndarray, truth: np.ndarray, mask: np.ndarray | None = None) -> float:
    """100 |result - truth| / |truth| in the 2-norm, which the paper calls RMSE %."""
    error, truth = _pair(result, truth, mask)
    return float(100 * np.sqrt(np.sum(error**2) / np.sum(truth**2)))


def psnr(result: np.ndarray, truth: np.ndarray, mask: np.ndarray | None = None) -> float:
    """The usual peak signal-to-noise ratio in dB: the peak squared over the mean squared error."""
    error, truth = _pair(result, truth, mask)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(truth.max() ** 2 / np.mean(error**2)))


def paper_psnr(result: np.ndarray, truth: np.ndarray, mask: np.ndarray | None = None) -> float:
    """The paper's PSNR in dB: the peak, not squared, over the summed squared error."""
    error, truth = _pair(result, truth, mask)
    with np.errstate(divide="ignore"):
        return float(10 * np.log10(truth.max() / np.sum(error**2)))


def target_medians(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(targets, wavelengths), or (targets,) of a single map."""
    return np.array([np.median(values[..., targets == label], axis=-1) for label in np.unique(targets[targets > 0])])


def region_errors(maps: Mapping[str, Any], truth: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The mean error of the targets' medians: in percent for absorption, in points for saturation (NaN if none)."""

    def medians(name: str) -> list[np.ndarray]:
        return [target_medians(source[name], truth["targets"]) for source in (maps, truth)]

    points = np.subtract(*medians("oxygen_saturation")) if "oxygen_saturation" in truth else np.nan
    return float(100 * np.mean(abs(np.divide(*medians("absorption")) - 1))), float(100 * np.mean(np.abs(points)))
