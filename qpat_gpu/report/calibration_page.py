"""A calibration as a web page: what was found, and how well each phantom fits its stated values."""

from __future__ import annotations

from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.blood.tint import points_moved_by
from qpat_gpu.inputs.calibration import Calibration, PhantomFit
from qpat_gpu.report.answer import as_image
from qpat_gpu.report.figures import PAGE_WIDTH
from qpat_gpu.report.html import folded, items, write_page
from qpat_gpu.result.figure import FONT_SIZE, journal_figure
from qpat_gpu.result.panels import Frame
from qpat_gpu.result.regions import SDS_IN_INTERVAL
from qpat_gpu.result.table import Table, html_table
from qpat_gpu.tissue.unknown_light.calibrated_light import depth_axis

ROW_HEIGHT = 2.0  # inches
LAYER, DEEPEST = 0.05, 1.2  # cm
LARGEST_RATIO = 1.5


def summary_of(calibration: Calibration) -> list[str]:
    """In sentences."""
    sentences = ["The gain is not known, so the absorption's level will not rest on this calibration."]
    if calibration.gain is not None and calibration.gain_sd is not None:
        within = np.expm1(SDS_IN_INTERVAL * calibration.gain_sd)
        sentences = [f"The gain is {calibration.gain:.3g}, to within {within:.0%}."]
    if (points := points_moved_by(calibration.wavelengths, calibration.colour)) is not None:
        against = "equal pulses" if calibration.pulse_energy is None else "the logged energies"
        sentences.append(
            f"The light's colour differs from {against} by up to {abs(calibration.colour - 1).max():.0%}. Left in, "
            f"that would make blood of 70% read {70 + points:.0f}%."
        )
    return sentences


def colour_table(calibration: Calibration) -> list[list[str]]:
    """A header and a line for each wavelength; nothing for one alone."""
    reach = np.exp(SDS_IN_INTERVAL * calibration.whole_colour_sd)
    lines = [
        [f"{nm:g}", f"{colour:.3f} ({colour / factor:.3f} to {colour * factor:.3f})"]
        for nm, colour, factor in zip(calibration.wavelengths, calibration.colour, reach)
    ]
    return [["nm", "The light that arrives, over the log"], *lines] if len(lines) > 1 else []


def _tidied(figure: Any) -> Any:
    for axis in figure.axes:
        axis.tick_params(labelsize=FONT_SIZE)
        for text in (axis.title, axis.xaxis.label, axis.yaxis.label):
            text.set_fontsize(FONT_SIZE)
    return figure


def _draw_pattern(axis: Any, calibration: Calibration) -> None:
    pattern = calibration.pattern
    assert pattern is not None
    if pattern.under_probe:
        along, title = 10 * np.delete(pattern.places, depth_axis(pattern), 1)[:, 0], "Along the probe, mm"
    else:
        x, y = (pattern.places - pattern.places.mean(axis=0)).T[:2]
        along, title = np.degrees(np.arctan2(y, x)), "Degrees from +x toward +y"
    axis.plot(along, pattern.light, ".")
    axis.set(title="The light's pattern", xlabel=title, ylabel="Over its mean", ylim=(0, 1.1 * pattern.light.max()))


def _scanner_figure(calibration: Calibration) -> Any:
    figure, has_colour, gains = (
        journal_figure(ROW_HEIGHT, PAGE_WIDTH),
        len(calibration.colour) > 1,
        calibration.channel_gains,
    )
    axes = iter(figure.subplots(1, 1 + has_colour + (gains is not None), squeeze=False)[0])
    if has_colour:
        axis, reach = next(axes), SDS_IN_INTERVAL * calibration.whole_colour_sd * calibration.colour
        axis.axhline(1, color="grey", linewidth=0.5)
        axis.errorbar(calibration.wavelengths, calibration.colour, reach, marker=".")
        axis.set(title="The light's colour", xlabel="nm", ylabel="Over the log")
    _draw_pattern(next(axes), calibration)
    if gains is not None:
        (axis := next(axes)).plot(1 + np.arange(len(gains)), gains, ".", markersize=2)
        axis.set(title="The channels' gains", xlabel="Channel")
    return _tidied(figure)


def _draw_fading(axis: Any, fit: PhantomFit) -> None:
    from matplotlib.ticker import LogLocator

    layers = np.floor(fit.depths / LAYER)
    filled = [layer for layer in range(round(DEEPEST / LAYER)) if (layers == layer).any()]
    depths = [10 * fit.depths[layers == layer].mean() for layer in filled]
    for images, style, name in ((fit.predicted, "-", "From the stated values"), (fit.measured, ".", "Measured")):
        brightness = np.array([images.mean(axis=0)[layers == layer].mean() for layer in filled])
        axis.semilogy(
            depths, np.where(brightness > 0, brightness, np.nan) / np.nanmax(fit.predicted), style, label=name
        )
    axis.set(title="Fading", xlabel="Depth, mm")
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.yaxis.set_major_formatter("{x:g}")
    axis.minorticks_off()
    axis.legend(fontsize=FONT_SIZE - 1, frameon=False)


def _phantom_figure(fit: PhantomFit) -> Any:
    """The mean over the wavelengths; of a volume, its middle slice."""
    from matplotlib.colors import LogNorm, Normalize

    figure, frame = journal_figure(ROW_HEIGHT, PAGE_WIDTH), Frame(fit.spacing[:2], "cm", fit.top)
    *maps, fading = figure.subplots(1, 3, width_ratios=[1, 1, 1.1])
    measured, predicted = (images.mean(axis=0) for images in (fit.measured, fit.predicted))
    if measured.ndim == 3:
        measured, predicted = (values[..., values.shape[2] // 2] for values in (measured, predicted))
    is_clear = predicted > np.nanmax(predicted) / 30
    ratio = np.where(is_clear, measured / predicted, np.nan).clip(1 / LARGEST_RATIO, LARGEST_RATIO)
    panels = (
        ("The phantom's image", measured / np.nanmax(measured), "inferno", Normalize(0, 1)),
        ("Over its prediction", ratio, "RdBu_r", LogNorm(1 / LARGEST_RATIO, LARGEST_RATIO)),
    )
    for axis, (title, values, colours, scale) in zip(maps, panels):
        bar = figure.colorbar(axis.imshow(frame.upright(values), colours, scale), ax=axis, shrink=0.7)
        axis.set(title=title, xticks=[], yticks=[], facecolor="#e9ecf0")
    bar.minorticks_off()
    bar.set_ticks(ticks := [1 / LARGEST_RATIO, 1, LARGEST_RATIO], labels=[f"{tick:.2g}" for tick in ticks])
    _draw_fading(fading, fit)
    return _tidied(figure)


def save_calibration_page(calibration: Calibration, path: Path, title: str, drift: Table | None = None) -> None:
    parts = [items(calibration.warnings, "warnings"), f"<p>{escape(' '.join(summary_of(calibration)))}</p>"]
    if drift is not None:
        parts += [
            "<h2>Since the earlier calibration</h2>",
            drift._repr_html_(),
            f'<p class="small">{drift.caption()}</p>',
        ]
    parts += ["<h2>The scanner</h2>", as_image(_scanner_figure(calibration), "The light and the channels")]
    if lines := colour_table(calibration):
        parts += [html_table(lines), '<p class="small">Brackets hold 90% intervals.</p>']
    for number, fit in enumerate(calibration._fits, 1):
        parts += [
            f"<h2>{escape(fit.name or f'Phantom {number}')}</h2>",
            as_image(_phantom_figure(fit), "The phantom's image beside its prediction"),
            '<p class="small">The light is read 1 to 2 mm deep. Below that, a phantom that is as stated stays near its '
            "prediction. Diffusion does not hold in the first millimetre.</p>",
            folded(f"{len(fit.notes)} note(s) on its image", items(fit.notes, "notes")),
        ]
    write_page(path, title, "\n".join(parts), {}, ())
