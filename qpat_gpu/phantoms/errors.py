"""How far a map is from the truth. Each measure takes an optional mask of the nodes to count."""

from __future__ import annotations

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
