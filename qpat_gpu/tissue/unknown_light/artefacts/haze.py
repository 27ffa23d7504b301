"""An image's haze: a slow, additive background. Water is dark, so it shows the haze, and that is continued inward."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.artefacts.base import Artefact
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs
from qpat_gpu.tissue.unknown_light.cells import Cells, along_axes

KEPT_MODES = 6  # that the tissue's fit may still change
BLOCKS_PER_SAMPLE = 4  # the water's noise is correlated, so about one block in four counts


def _blurred_at(image: np.ndarray, cells: Cells, axes: list[np.ndarray], sd: float) -> np.ndarray:
    """The image under a Gaussian blur, on the grid with these axes. Missing pixels are left out."""
    bells = [np.exp(-(((pixels[:, None] - new) / sd) ** 2) / 2) for pixels, new in zip(cells.pixel_axes, axes)]
    total, weight = along_axes(np.stack([np.nan_to_num(image), np.isfinite(image)]), bells)
    return total / (weight + TINY)


def _regress_on_water(basis: np.ndarray, water: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Bayesian linear regression of `water` on `basis`, which is (modes, the water's blocks and then the cells).

        covariance = (1 + B Bᵀ / variance)⁻¹        weights = covariance B water / variance

    Returns the haze's mean on the cells, and rows whose Gram matrix is its covariance there.
    """
    in_water, on_cells = basis[:, : len(water)], basis[:, len(water) :]
    weighted = in_water / (BLOCKS_PER_SAMPLE * noise**2)
    covariance = np.linalg.inv(np.eye(len(basis)) + weighted @ in_water.T)
    weights = covariance @ (weighted @ water)
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    return weights @ on_cells, root.T @ on_cells


def _principal_modes(rows: np.ndarray) -> np.ndarray:
    vectors = np.linalg.eigh(rows @ rows.T)[1][:, : -KEPT_MODES - 1 : -1]
    # An eigenvector's sign is arbitrary, and a checkpoint must find the same modes again.
    return (vectors * np.sign(vectors.sum(axis=0))).T @ rows


def _water_shows_haze(scan: Acquisition) -> bool:
    """Under a probe the water lies on one side only, and cannot tell it. Round a thick slice, the water shows what is
    heard from beside the slice, which has its own model."""
    return scan.water is not None and not scan.under_probe and not scan.losses.slice_sd


def haze(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """A smooth field, a constant, and a share of the image's own slowest part. It is made of the sample's sound, and so
    has the sample's colour."""
    cells, water = scan.cells, scan.water
    if water is None or not _water_shows_haze(scan):
        return None
    grey, length = scan.images.mean(axis=0), priors.haze_length * cells.width
    slow_parts = np.array(
        [
            np.r_[_blurred_at(grey, cells, water.axes, sd)[water.is_water], _blurred_at(grey, cells, cells.axes, sd)]
            for sd in (length / 2, length)
        ]
    )
    # A haze cannot be much larger than the darkest tissue is bright.
    largest = 2 * scan.darkest(signal).mean()
    field_sd, level = min(water.field_sd, largest), min(abs(water.level), largest)
    modes = np.hstack([water.modes, water.field.modes_at(cells.positions)])
    constant, slow_size = np.full(modes.shape[1], 2 * level), 2 * (level + field_sd) / abs(slow_parts).max()
    basis = np.vstack([field_sd * modes, constant, slow_size * slow_parts])
    mean, left_open = _regress_on_water(basis, water.values, water.noise)
    shapes = _principal_modes(np.vstack([left_open, mean / 2 * scan.is_foreign]) * cells.tissue)

    totals = abs(signal).sum(axis=1, keepdims=True)
    spectrum = scan.losses.bulk_heard * totals / totals.mean() * cells.gathered_share
    share_inside = priors.foreign_haze_inside if scan.is_foreign else 1.0
    return Artefact.of(spectrum, share_inside * mean, shapes)


def offset(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """The darkest tissue may be no light at all, but noise that was clipped at zero, or a constant that was added.
    A haze has its own constant, and so has the lost slow part of another program's ring."""
    if _water_shows_haze(scan) or (scan.is_foreign and not scan.under_probe):
        return None
    # Where water is in the image, what no pixel goes below is surely no light.
    floor = np.nanmin(scan.images.reshape(len(signal), -1), axis=1).clip(0) * (scan.water is not None)
    above_floor, likely = np.maximum(scan.darkest(signal) - floor, 0), scan.formed_from_signals
    spectrum = scan.losses.bulk_heard * above_floor[:, None] * scan.cells.gathered_share
    sd = priors.offset_sd * (1.0 if scan.water is None else likely)
    doubtful = Artefact.of(spectrum, priors.offset_under_probe * scan.under_probe * likely, [sd])
    return doubtful._replace(mean=doubtful.mean + floor[:, None] * scan.cells.gathered_share)


def haze_out_of_reach(scan: Acquisition) -> bool:
    """Whether the water over another program's probe image is as bright as dim tissue. One side cannot tell more."""
    if not (scan.under_probe and scan.is_foreign) or scan.water is None:
        return False
    dim_tissue = np.quantile(abs(scan.values[:, scan.judged]), 1 / 4)
    return bool(abs(scan.water.level) > max(3 * scan.water.noise, dim_tissue / 3))
