"""Absorption, scattering and blood oxygen from photoacoustic images, on a CPU or a GPU.

    import qpat_gpu as qpat

    result = qpat.reconstruct(qpat.load("scan.npz"))
    result.save("result.npz")

The names in `__all__` are the public interface. Submodules may change between releases.
"""

from qpat_gpu.errors import BackendError, ConvergenceError, InputError, QpatError, QpatWarning, TooLargeError
from qpat_gpu.imaging.forming import form_image
from qpat_gpu.imaging.linear_operator import acoustic_operator
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.calibration_text import load_calibration
from qpat_gpu.inputs.losses import ImageLosses
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.measurements import load, load_signals
from qpat_gpu.io.writing import save_calibration, save_measurement
from qpat_gpu.phantoms.errors import paper_psnr, percent_error, psnr
from qpat_gpu.phantoms.fluence import solve_fluence
from qpat_gpu.phantoms.sampling import Simulation
from qpat_gpu.phantoms.simulation import simulate
from qpat_gpu.report.page import save_report
from qpat_gpu.report.picture import save_picture
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.run.calibrating import calibrate
from qpat_gpu.run.differentiable import as_torch
from qpat_gpu.run.drift import calibration_drift
from qpat_gpu.run.reconstruction import Interrupted, reconstruct, reconstruct_series
from qpat_gpu.run.region_spectra import fit_spectra
from qpat_gpu.scoring.score import score
from qpat_gpu.tissue.light_operator import light_operator
from qpat_gpu.version import __version__

__all__ = [
    "BackendError",
    "Calibration",
    "ConvergenceError",
    "ImageLosses",
    "InputError",
    "Interrupted",
    "Measurement",
    "QpatError",
    "QpatWarning",
    "Result",
    "Settings",
    "Signals",
    "Simulation",
    "TooLargeError",
    "__version__",
    "acoustic_operator",
    "as_torch",
    "calibrate",
    "calibration_drift",
    "fit_spectra",
    "form_image",
    "light_operator",
    "load",
    "load_calibration",
    "load_result",
    "load_signals",
    "paper_psnr",
    "percent_error",
    "psnr",
    "reconstruct",
    "reconstruct_series",
    "save_calibration",
    "save_measurement",
    "save_picture",
    "save_report",
    "score",
    "simulate",
    "solve_fluence",
]
