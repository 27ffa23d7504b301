"""The objective is the sum of these terms. A new belief is one file here, and one line in `TERMS`."""

from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term
from qpat_gpu.tissue.fit.terms.bulk import Bulk, Unseen
from qpat_gpu.tissue.fit.terms.data import Data
from qpat_gpu.tissue.fit.terms.density import Density
from qpat_gpu.tissue.fit.terms.likeness import Likeness
from qpat_gpu.tissue.fit.terms.priors import BulkPrior, OtherPriors, ScatteringPrior
from qpat_gpu.tissue.fit.terms.same_tissue import SameTissue
from qpat_gpu.tissue.fit.terms.skin import Skin
from qpat_gpu.tissue.fit.terms.spectra import Spectra
from qpat_gpu.tissue.fit.terms.vessels import Vessels

TERMS: tuple[type[Term], ...] = (
    Data,
    Likeness,
    Bulk,
    Unseen,
    Spectra,
    SameTissue,
    Density,
    Vessels,
    Skin,
    BulkPrior,
    ScatteringPrior,
    OtherPriors,
)

__all__ = ["TERMS", "Expansion", "Sample", "Spectra", "Term", "Vessels"]
