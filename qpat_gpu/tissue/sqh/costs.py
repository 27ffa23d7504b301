"""What each node costs besides its misfit: the paper's three terms, or the user's regulariser."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qpat_gpu.backend import Array, array_module, to_host
from qpat_gpu.errors import InputError

Cost = Callable[[Array, Array], Array]
"""Of the dimensionless absorption and diffusion, which broadcast."""

POINTWISE = "It must give each node's cost from that node's two values alone: use np.where in place of if, and no sum."


@dataclass(frozen=True)
class PaperCost:
    """ξ₁/2 σ² + γ |σ| + ξ₂/2 (D − 1 / (3 c μa))², with σ = μa − background."""

    background: float
    absorption_weight: float  # ξ₁
    sparsity_weight: float  # γ
    prior_weight: float  # ξ₂
    prior_product: float  # 1 / (3 c)

    def __call__(self, absorption: Array, diffusion: Array) -> Array:
        sigma = absorption - self.background
        sparse = self.absorption_weight / 2 * sigma**2 + self.sparsity_weight * abs(sigma)
        return sparse + self.prior_weight / 2 * (diffusion - self.prior_product / absorption) ** 2


class UsersCost:
    """The `regulariser` gets NumPy arrays on either backend, in the measurement's unit of length, of which the
    dimensionless one holds `length`. It sees only the candidates' table and single maps, so that costs little."""

    def __init__(self, regulariser: Cost, length: float) -> None:
        self._regulariser, self._length = regulariser, length

    def _on_host(self, absorption: np.ndarray, diffusion: np.ndarray) -> np.ndarray:
        absorption, diffusion = np.broadcast_arrays(absorption / self._length, diffusion * self._length)
        try:
            with np.errstate(all="ignore"):
                given = np.asarray(self._regulariser(absorption.copy(), diffusion.copy()))
            costs = np.broadcast_to(given, absorption.shape).astype(float, casting="same_kind")
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"The regulariser does not broadcast over two arrays of shape {absorption.shape} ({error}). {POINTWISE}"
            ) from error
        if (is_bad := np.isnan(costs) | (costs == -np.inf)).any():
            raise InputError(
                f"The regulariser gives {'NaN' if np.isnan(costs[is_bad][0]) else '-inf'} at the absorption "
                f"{absorption[is_bad][0]:.4g} and the diffusion {diffusion[is_bad][0]:.4g}. Give a number there, or "
                "inf to forbid it; or narrow absorption_bounds and diffusion_bounds."
            )
        return costs

    def __call__(self, absorption: Array, diffusion: Array) -> Array:
        return array_module(absorption).asarray(self._on_host(to_host(absorption), to_host(diffusion)))

    def check_on(self, absorptions: np.ndarray, diffusions: np.ndarray) -> None:
        """A sum or a difference of neighbours has the right shape too, but gives other values on a part."""
        table = self._on_host(absorptions[None], diffusions[:, None])
        part = self._on_host(absorptions[None, ::-3], diffusions[::-3, None])
        if not np.allclose(part, table[::-3, ::-3], rtol=1e-9, atol=0):
            raise InputError(f"The regulariser does not broadcast: a node's cost depends on the others. {POINTWISE}")
        if np.isinf(table).all():
            raise InputError("The regulariser forbids every candidate. Check its unit, and the bounds.")
