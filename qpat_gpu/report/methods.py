"""A paragraph for a paper's Methods, made from what was done to this result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.report import citations
from qpat_gpu.report.findings import Findings
from qpat_gpu.result.values import Values
from qpat_gpu.study.durations import in_words


def _images(result: Values, is_one_of_many: bool) -> Iterator[str]:
    sizes = dict.fromkeys(f"{10 * CENTIMETRES[result.length_unit] * step:.3g}" for step in result.spacing)
    grid = f"{' × '.join(map(str, result.mask.shape))} nodes, {' × '.join(sizes)} mm apart"
    at = "" if result.wavelengths is None else f" at {', '.join(f'{nm:g}' for nm in result.wavelengths)} nm"
    grid += " in the first" * is_one_of_many
    yield f"Photoacoustic images{at} ({grid}) were analysed with qpat_gpu {result.version}."
    if result.speed_of_sound and "lost_fading" not in result.choices:
        speed = (
            "each scan's own speed of sound"
            if is_one_of_many
            else f"a speed of sound of {result.speed_of_sound:.0f} m/s"
        )
        yield f"They were formed by a non-negative least-squares fit of the scanner's model to the signals, at {speed}."
    if result.choices.get("light") == "supplied":
        return
    if "calibrated_level" in result.choices:
        yield "The scanner's gain, and its light's spectrum and pattern, were calibrated on a uniform phantom."
    elif "calibrated_colour" in result.choices:
        yield "The light's spectrum was taken from a calibration."
    if "reference_labels" in result.choices:
        yield "The light's spectrum was fitted so that a reference region had its known oxygen saturation at baseline."
    if "water_transmission" in result.choices:
        yield "The absorption of the water on the light's way was corrected for."


def _optics(result: Values, is_one_of_many: bool) -> Iterator[str]:
    if "lost_fading" in result.choices:
        yield (
            "The images had lost their fading with depth, so no fluence was fitted. The spectrum of each structure was "
            "corrected by a model of the light's colour at its depth, and the absorption's level was not measured."
        )
    elif result.choices.get("light") == "supplied":
        yield "Absorption was obtained by dividing the images by a fluence that was computed elsewhere."
    elif result.method == "sqh":
        own = ", with a regulariser of our own" * bool(result.settings.get("regulariser"))
        yield f"Absorption and diffusion were recovered under the diffusion approximation by the SQH method{own}."
    elif result.method == "fixed-point":
        yield "Absorption was recovered by dividing the images by a diffusion model's fluence, to a fixed point."
    else:
        light = "the light at the surface being fitted too" if result.choices.get("light") == "estimated" else None
        yield f"Absorption was fitted under the diffusion approximation, {light or 'with the stated illumination'}."
        if result.choices.get("scattering") == "held":
            scattering = np.median(result.reduced_scattering[..., result.mask]) / CENTIMETRES[result.length_unit]
            source = "a usual value" if result.choices.get("scattering_assumed") else "the stated value"
            value = "" if is_one_of_many else f", at {scattering:.2g} per cm"
            yield f"The reduced scattering was not measured, but held uniform near {source}{value}."
        if count := result.choices.get("vessels"):
            yield f"Large vessels{f' ({count} in all)' * (not is_one_of_many)} were taken to be whole blood."
    if not result.converged:
        yield "The fit did not converge."


def _blood(result: Values) -> Iterator[str]:
    if result.oxygen_saturation is not None:
        dyes = [name for name in result.concentrations if name not in (*HAEMOGLOBINS, "total_haemoglobin")]
        substances = " and ".join(["oxy- and deoxyhaemoglobin", *("ICG" if dye == "icg" else dye for dye in dyes)])
        yield f"Oxygen saturation was obtained by unmixing {substances}, with blood's spectra between two tables."
    intervals = "" if result.absorption_uncertainty is None else ", with 90% intervals that allow for shared errors"
    yield f"Regions are reported as medians{intervals}."


def methods_paragraph(result: Values, is_one_of_many: bool = False) -> str:
    """For a study it leaves out what holds only for this one result."""
    return " ".join([*_images(result, is_one_of_many), *_optics(result, is_one_of_many), *_blood(result)])


def works_to_cite(result: Values) -> list[str]:
    works = [f"qpat_gpu {result.version}"]
    works += {"sqh": [citations.SQH], "fixed-point": [citations.FIXED_POINT]}.get(result.method, [])
    works += [citations.SQH] * (result.method == "auto" and result.choices.get("scattering", "held") != "held")
    works += citations.HAEMOGLOBIN * (result.oxygen_saturation is not None)
    works += [citations.ICG] * ("icg" in result.settings.get("chromophores", ()))
    return works + [citations.TISSUE_RANGES] * (result.choices.get("light") in ("estimated", "assumed"))


def _tests_in(findings: Findings) -> set[str]:
    return {row["test"] for row in findings.comparisons if row["p"] is not None}


def _study(findings: Findings, first: Values, has_series: bool) -> Iterator[str]:
    if has_series and first.choices.get("motion") == "auto":
        yield "The frames of a series were shifted onto its first good one."
    if has_series and first.choices.get("light") == "estimated" and "lost_fading" not in first.choices:
        yield "They kept that frame's fitted illumination, while the tissue was fitted to each."
    if any(row["quality"] != "ok" for row in findings.rows):
        yield "Frames that failed the checks of quality were left out."
    if any("in_baseline" in row for row in findings.rows):
        yield "Changes are from each animal's own baseline, with repeats averaged and slices pooled by area."
    if findings.windows:
        windows = "; ".join(f"{name}, {in_words(start)} to {in_words(end)}" for name, start, end in findings.windows)
        yield f"A response is the mean change within a window ({windows})."
    if any(row["half_life"] is not None for row in findings.responses):
        yield "Half-lives are those of one exponential, fitted from the peak on."
    if tests := _tests_in(findings):
        names = " or ".join("Welch's t test" if test == "Welch" else "the paired t test" for test in sorted(tests))
        yield (
            f"Groups were compared by {names} (SciPy, two-sided), with the animal as the unit. The p-values of each "
            "measure were adjusted over its regions and pairs of groups by Holm's method; the 95% intervals were not."
        )


def study_methods(findings: Findings, first: Values, has_series: bool) -> str:
    """What a study adds to the paragraph of its `first` result."""
    return " ".join(_study(findings, first, has_series))


def study_works(findings: Findings) -> list[str]:
    tests = _tests_in(findings)
    return [citations.WELCH] * ("Welch" in tests) + [citations.HOLM, citations.SCIPY] * bool(tests)
