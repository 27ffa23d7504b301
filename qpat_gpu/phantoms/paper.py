"""The five phantoms of Dey, Borzì and Roy, and the errors that they published.

The paper does not give the geometry of the lungs and the tumours; those ellipses are this project's.
"""

from __future__ import annotations

from qpat_gpu.phantoms.shapes import Phantom, Region, ellipsoid, piecewise

PUBLISHED_ERRORS = {
    (1, 0): (0.08, 1.41),
    (2, 0): (2.32, 3.42),
    (2, 5): (2.94, 3.46),
    (2, 10): (2.86, 7.56),
    (3, 0): (1.47, 3.25),
    (3, 5): (1.43, 3.57),
    (3, 10): (2.13, 4.61),
    (4, 0): (16.21, 6.54),
    (4, 5): (16.36, 6.68),
    (4, 10): (16.58, 6.71),
    (5, 0): (16.50, 7.19),
    (5, 5): (16.69, 7.40),
    (5, 10): (16.90, 7.40),
}
"""(case, percent noise) to percent error in (diffusion, absorption)."""
PUBLISHED_ABLATIONS = {"prior_weight": (225.7, 9.24), "sparsity_weight": (218.0, 30.47)}
"""Case 1 with one weight set to zero."""

Regions = list[tuple[Region, tuple[float, float]]]


def _heart_and_lungs(right_lung_diffusion: float, heart_diffusion: float) -> Regions:
    return [
        (ellipsoid((-0.45, 0.1, 0), (0.22, 0.5, 0.5)), (1.03, 0.003)),
        (ellipsoid((0.45, 0.1, 0), (0.22, 0.5, 0.5)), (1.03, right_lung_diffusion)),
        (ellipsoid((0, -0.35, 0), (0.2, 0.2, 0.2)), (0.53, heart_diffusion)),
    ]


def _head() -> Regions:
    """Shepp and Logan's ellipses."""
    small = [
        ((0, 0.35), (0.21, 0.25)),
        ((0, 0.1), (0.046, 0.046)),
        ((0, -0.1), (0.046, 0.046)),
        ((-0.08, -0.605), (0.046, 0.023)),
        ((0, -0.606), (0.023, 0.023)),
        ((0.06, -0.605), (0.023, 0.046)),
    ]
    return [
        (ellipsoid((0, 0), (0.69, 0.92)), (1.5, 0.002)),
        (ellipsoid((0, -0.0184), (0.6624, 0.874)), (0.5, 0.006)),
        (ellipsoid((0.22, 0), (0.11, 0.31), -18), (0.2, 0.02)),
        (ellipsoid((-0.22, 0), (0.16, 0.41), 18), (0.2, 0.02)),
        *((ellipsoid(centre, radii), (1.0, 0.003)) for centre, radii in small),
    ]


def paper_phantom(case: int, ndim: int = 2) -> Phantom:
    """Case 1 to 5. Cases 1 to 3 also exist in 3D."""
    tumours = [
        (ellipsoid((0.4, -0.45), (0.07, 0.07)), (2.0, 0.001)),
        (ellipsoid((-0.38, 0.52), (0.07, 0.07)), (0.7, 0.004)),
    ]
    background, regions = {
        1: ((0.16, 0.02), [(ellipsoid((0.25, 0.25, 0), (0.25, 0.25, 0.25)), (1.16, 0.003))]),
        2: ((0.03, 0.1), _heart_and_lungs(0.003, 0.006)),
        3: ((0.03, 0.1), _heart_and_lungs(0.0006, 0.009)),
        4: ((0.5, 0.006), _head()),
        5: ((0.5, 0.006), _head() + tumours),
    }[case]
    known = {"background_absorption": background[0], "background_diffusion": background[1]}
    cells = 100 if ndim == 2 else 48
    return Phantom(piecewise(background, regions), known, (1.0,) * ndim, face_mean="arithmetic", cells=cells)
