"""The objective is the sum of these terms. A new prior is one file here, and one line in `TERMS`."""

from collections.abc import Callable

from qpat_gpu.backend import Array
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term
from qpat_gpu.tissue.unknown_light.terms.bulk import BulkIsCommonest, DarkIsBulk
from qpat_gpu.tissue.unknown_light.terms.calibration import CalibratedPower
from qpat_gpu.tissue.unknown_light.terms.data_misfit import DataMisfit
from qpat_gpu.tissue.unknown_light.terms.jacobian import Jacobian
from qpat_gpu.tissue.unknown_light.terms.melanin import SkinIsMelanin
from qpat_gpu.tissue.unknown_light.terms.reference import KnownSaturation
from qpat_gpu.tissue.unknown_light.terms.same_tissue import SameTissue
from qpat_gpu.tissue.unknown_light.terms.skin import EvenSkin
from qpat_gpu.tissue.unknown_light.terms.smoothness import Smoothness
from qpat_gpu.tissue.unknown_light.terms.spectra import BloodSpectra
from qpat_gpu.tissue.unknown_light.terms.vessels import WholeBloodVessels
from qpat_gpu.tissue.unknown_light.terms.weights import BulkWeights, OtherWeights, ScatteringWeights

# `Jacobian` corrects the priors that stand before it.
TERMS: list[type[Term]] = [
    DataMisfit,
    Smoothness,
    BulkIsCommonest,
    DarkIsBulk,
    BloodSpectra,
    SameTissue,
    Jacobian,
    WholeBloodVessels,
    EvenSkin,
    SkinIsMelanin,
    CalibratedPower,
    KnownSaturation,
    BulkWeights,
    ScatteringWeights,
    OtherWeights,
]


def terms_for(scene: Scene) -> list[Term]:
    return [term for kind in TERMS if (term := kind(scene)).applies]


def priors_on_pixels() -> list[Callable[[Array, Pixels], Array]]:
    return [kind.on_pixels for kind in TERMS]


__all__ = [
    "TERMS",
    "BloodSpectra",
    "CalibratedPower",
    "KnownSaturation",
    "Linearisation",
    "Term",
    "WholeBloodVessels",
    "priors_on_pixels",
    "terms_for",
]
