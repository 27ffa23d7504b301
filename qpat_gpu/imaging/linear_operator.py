"""The acoustic model as a SciPy operator, for those who bring their own solver."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qpat_gpu.backend import Array, Backend, get_backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.stated_scanner import stated_scanner
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.effects import Attenuation, Coupling
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import AcousticOperator, Window
from qpat_gpu.scanner.product import Scanner

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MARGIN = 5e-3  # metres of travel before and after the grid's sound, so that its ringing does not wrap round
# The operator fades out over this share of its band, since a sharp end would ring through the whole record.
TAPER = 0.15


class LinearMap(NamedTuple):
    """Each product takes and gives flattened rows, in double precision and on the backend's device."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    from_shape: tuple[int, ...]
    to_shape: tuple[int, ...]
    backend: Backend


def _with_stated_tissue(scanner: Scanner, signals: Signals, grid: Grid) -> Scanner:
    """A second speed and an attenuation act in the mask. Without one, the whole grid is tissue."""
    if not (signals.coupling_speed or signals.attenuation):
        return scanner
    mask = np.asarray(signals.mask) > 0 if np.shape(signals.mask) == grid.shape else np.ones(grid.shape, bool)
    margin = np.pad(mask, 1, "edge" if np.shape(signals.mask) == grid.shape else "constant")
    coupling = Coupling.around(margin, grid.padded(1), scanner.detectors, scanner.speed)
    if signals.attenuation:
        scanner = scanner.having(Attenuation(signals.attenuation, coupling.inside.mean(axis=1)))
    if signals.coupling_speed and signals.speed_of_sound:
        scanner = replace(scanner, speed=signals.speed_of_sound).having(coupling)
    return scanner


def _sound_of(signals: Signals, backend: Backend) -> LinearMap:
    from scipy import fft

    grid = Grid(signals.grid, signals.spacing * signals.metres, np.array(signals.origin) * signals.metres)
    detectors, samples = signals.signals.shape[2:]
    scanner = _with_stated_tissue(stated_scanner(signals, np.ones(detectors, bool)).scanner, signals, grid)

    # Each detector's window holds all of the grid's sound, whether or not the record does.
    rate, speeds = signals.sampling_rate, (scanner.speed, signals.coupling_speed or scanner.speed)
    nearest, farthest = grid.distances(scanner.detectors)
    starts = np.floor(((nearest - MARGIN) / max(speeds) - scanner.delay) * rate).astype(int)
    ends = ((farthest + MARGIN) / min(speeds) - scanner.delay) * rate
    length = fft.next_fast_len(int((ends - starts).max()) + 1, real=True)
    highest = scanner.speed / (2 * grid.spacing.max())
    window = Window(starts, length, rate, highest)
    taper = np.sin(np.pi / 2 * np.minimum((1 - window.frequencies / highest) / TAPER, 1)) ** 2
    to_spectra, xp = AcousticOperator(scanner, grid, window, backend, taper, "float64"), backend.xp

    # Which sample of the records each sample of the windows is, and the reverse.
    sample_numbers = starts[:, None] + np.arange(length)
    is_recorded = (sample_numbers >= 0) & (sample_numbers < samples)
    rows = np.arange(detectors) if signals.channel_order is None else np.argsort(signals.channel_order)
    in_records = xp.asarray((rows[:, None] * samples + sample_numbers)[is_recorded])
    in_windows = xp.asarray(np.flatnonzero(is_recorded))

    def forward(images: Array) -> Array:
        windows = backend.fft.irfft(to_spectra(xp.ascontiguousarray(images)), length).reshape(len(images), -1)
        records = xp.zeros((len(images), detectors * samples))
        records[:, in_records] = windows[:, in_windows]
        return records

    def adjoint(records: Array) -> Array:
        windows = xp.zeros((len(records), detectors * length))
        windows[:, in_windows] = records[:, in_records]
        # The transpose of irfft. The operator has nothing at frequency 0, which would count once and not twice.
        spectra = backend.fft.rfft(windows.reshape(len(records), detectors, length))[..., : len(window.frequencies)]
        return to_spectra.adjoint(2 / length * spectra)

    return LinearMap(forward, adjoint, grid.shape, (detectors, samples), backend)


def acoustic_operator(signals: Signals, backend: str = "cpu", *, device: int | None = None) -> LinearOperator:
    """From one flattened image to the flattened (detectors, samples), through the scanner as `signals` states it.

    The image is the initial pressure on the signals' `grid`, `spacing` and `origin`, and the output is the pressure at
    the detectors, in the same unit and in the rows' own order. A 2D image is a slice 1 mm thick, unless it is stated
    to be long or the elements are tall. Nothing is calibrated: with no speed of sound stated, it is the file's guess,
    or 1500 m/s. The output holds the frequencies that the grid can carry. `.T` is the exact adjoint.
    """
    from scipy.sparse.linalg import LinearOperator

    if not isinstance(signals, Signals):
        raise InputError("acoustic_operator takes Signals: use qpat_gpu.load_signals(file) or qpat_gpu.Signals(...).")
    if missing := [name for name in ("grid", "spacing", "origin") if getattr(signals, name) is None]:
        raise InputError(f"The operator needs the image's nodes: state {' and '.join(missing)} in the signals.")
    if signals.delay == "auto":
        raise InputError("The operator finds nothing by itself: give the delay in seconds, not auto.")

    chosen = get_backend(backend, device)
    with chosen.activated():
        sound = _sound_of(signals, chosen)

    def on_columns(product: Callable[[Array], Array]) -> Callable[[np.ndarray], np.ndarray]:
        def apply(columns: np.ndarray) -> np.ndarray:
            with chosen.activated():
                rows = np.ascontiguousarray(columns.reshape(len(columns), -1).T, float)
                return to_host(product(chosen.xp.asarray(rows))).T

        return apply

    forward, adjoint = on_columns(sound.forward), on_columns(sound.adjoint)
    shape = prod(sound.to_shape), prod(sound.from_shape)
    operator = LinearOperator(shape, matvec=forward, rmatvec=adjoint, matmat=forward, rmatmat=adjoint, dtype=float)
    operator.on_device = sound  # for `as_torch`
    return operator
