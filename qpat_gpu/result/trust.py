"""Plain warnings about a result: why not to trust it, and what would settle the doubt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.inputs.measurement import BACKGROUNDS
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.result.calibration_notes import calibration_notes, calibration_warnings
from qpat_gpu.result.image_checks import image_warnings
from qpat_gpu.result.order_check import order_warnings
from qpat_gpu.result.record import Result
from qpat_gpu.result.regions import is_mostly_blood, region_name, regions_of
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.given_fluence import SUPPLIED

# Per cm: what soft tissues have in the near infrared, with a margin.
TISSUE_RANGES = {"reduced scattering": (2.0, 70.0), "absorption": (0.005, 5.0)}
LEAST_FADING = 0.4
LEAST_SCATTERING_RATIO = 3.0
FEWEST_FREE_PATHS = 5.0
MOST_ABSORPTION = 30.0  # per cm: several times whole blood's in the near infrared
LEAST_SCATTERING = 0.3  # per cm
LEAST_DIMMING = 1.2  # the brightest fluence over the dimmest
DISAGREEMENT = 1.15
MOST_CORRECTION = 0.25  # of a stated light's logarithm
MOST_NOISE = 0.25  # relative, with the model's error
INTERVAL = 1.645  # standard deviations, for 90%
DOUBTFUL_LEVEL, UNKNOWN_LEVEL = 1.8, 10.0  # factors; the second spans all usual specimens
CONTRADICTION, LEAST_SHARE = 3.0, 0.05
NOTABLE_JITTER = 1.2 * priors.laser_jitter_sd
NOTABLE_DOUBT = 0.05
MOST_OUTSIDE = 0.1  # of a labelled region
MOST_NOT_BLOOD = 1 / 3  # of the tissue, which leaves room for the skin and for noise


def _in_tissue(result: Result, values: np.ndarray) -> np.ndarray:
    """As (images, tissue nodes)."""
    return values.reshape(-1, result.mask.size).compress(result.mask.reshape(-1), axis=1)


def _misfit(result: Result, problem: Problem) -> Iterator[str]:
    losses = problem.measurement.image_losses
    if losses and not losses.hears_bulk:
        # Most of such an image is empty, so its misfit says nothing.
        yield (
            "This scanner hears only edges, sheets and vessels. Between them the maps show a usual specimen, and a "
            "deep vessel's absorption may come out far too low. The saturation of what stands out is more reliable."
        )
        return
    residual = np.abs(_in_tissue(result, result.residual))
    unexplained = float((residual > 3).mean(axis=1).max())
    if unexplained > 0.1:
        yield (
            f"The fit is far above the noise: {unexplained:.0%} of an image is off by more than 3 standard deviations. "
            "Look at the residual, and check the mask, the light, the boundary and whether the scale is --calibrated."
        )
    # The residual is in units of these, so it cannot show what they have soaked up.
    noise = float(np.hypot(np.max(result.choices["relative_noise"]), result.choices.get("model_error", 0.0)))
    if noise > MOST_NOISE:
        yield (
            f"The fit had to take {noise:.0%} of an image's signal for noise, so the maps may miss what is there. Look "
            "for stripes or streaks, and check that all images show the same sample in the same place."
        )


def _unconverged(result: Result) -> Iterator[str]:
    if not result.converged:
        yield f"The iteration did not converge: {result.stop_reason}. The maps are its best estimate so far."


def _fit(result: Result, problem: Problem) -> Iterator[str]:
    yield from _misfit(result, problem)
    if result.choices.get("unlogged_jitter", 0) > NOTABLE_JITTER:
        yield (
            "All the tissue's colour differs from that of its series. With no log of the pulses' energies, that may be "
            "the laser's doing, and the intervals allow for it. Give --pulse-energy."
        )
    if result.choices.get("haze_out_of_reach"):
        yield (
            "The image lies under a haze as bright as its deep tissue, with water on one side only to measure it by. "
            "The absorption may be off by half. Reconstruct from the signals if you have them."
        )
    dark = float((_in_tissue(result, result.visibility) < 0.5).mean(axis=1).max())
    if dark > 0.01:
        yield (
            f"Too little light reaches {dark:.0%} of the tissue, or its pixels are missing. The maps there show the "
            "prior, not the data: see the visibility map."
        )


def _level_notes(result: Result) -> list[str]:
    shares = result.choices.get("level_rests_on")
    if not shares:
        return []
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    listed = "; ".join(f"{name} ({share:.0%})" for name, share in ranked if share > LEAST_SHARE)
    factor = np.exp(INTERVAL * result.choices["level_uncertainty"])
    if factor > UNKNOWN_LEVEL:
        return ["The absorption's overall level is not known. Compare values only within this scan."]
    return [f"The absorption's overall level is known to a factor of {factor:.2f}. It rests on: {listed}."]


def _level(result: Result, problem: Problem) -> Iterator[str]:
    if result.choices["scattering_assumed"] and problem.measurement.illumination is not None:
        yield _assumed_scattering("scale", problem)
    factor = np.exp(INTERVAL * result.choices.get("level_uncertainty", 0.0))
    if factor > DOUBTFUL_LEVEL:
        size = f"over {UNKNOWN_LEVEL:g}" if factor > UNKNOWN_LEVEL else f"{factor:.1f}"
        kept = " The saturation depends on it far less." if result.oxygen_saturation is not None else ""
        # In a thick slice, the fading says too little for a stated scattering to settle the level.
        is_thick = (losses := problem.measurement.image_losses) is not None and losses.slice_sd > 0
        flags = ["specimen", "background_absorption", *["background_scattering"] * (not is_thick)]
        missing = [f"--{name.replace('_', '-')}" for name in flags if getattr(problem.measurement, name) is None]
        remedy = f" Give {' or '.join(missing[:2])}." if missing else ""
        yield f"These data hardly tell the absorption's level: it may be off by a factor of {size}.{kept}{remedy}"
    if result.choices.get("level_disagreement", 0.0) > CONTRADICTION:
        yield (
            "The image's fading, its vessels and the stated values disagree on the absorption's level, so the "
            "intervals were widened. Check --specimen, the stated scattering and the mask."
        )


def _physics(result: Result) -> Iterator[str]:
    centimetres = CENTIMETRES[result.length_unit]
    absorption, scattering = (
        _in_tissue(result, m) / centimetres for m in (result.absorption, result.reduced_scattering)
    )
    depth = min(np.ptp(at) * h for at, h in zip(np.nonzero(result.mask), result.spacing)) * centimetres
    clear = (scattering < LEAST_SCATTERING_RATIO * absorption) | ((absorption + scattering) * depth < FEWEST_FREE_PATHS)
    share = float(clear.mean(axis=1).max())
    if share > 0.1:
        yield (
            f"Light is not diffuse in {share:.0%} of the tissue: it scatters too little there for the diffusion model "
            "to hold. If that part is water or a coupling medium, leave it out with --mask."
        )
    impossible = float((absorption > MOST_ABSORPTION).mean(axis=1).max())
    if impossible > 0.002:
        yield (
            f"The absorption is above {MOST_ABSORPTION:g} per cm in {impossible:.1%} of the tissue, far more than "
            "blood's in the near infrared. Unless that is ink or dark skin, check the mask, the unit and the light."
        )
    if (transparent := float((scattering < LEAST_SCATTERING).mean(axis=1).max())) > 0.002:
        yield (
            f"The reduced scattering is below {LEAST_SCATTERING:g} per cm in {transparent:.1%} of the tissue, which no "
            "tissue has. Unless that is clear fluid, the images contradict each other or their lights."
        )
    dim, bright = np.quantile(_in_tissue(result, result.fluence), [0.02, 0.98], axis=1)
    if (bright < LEAST_DIMMING * dim).any():
        yield (
            "The fluence comes out flat, so the maps are little more than the image. Check that the image was not "
            "corrected for depth or filtered, and the spacing and its unit."
        )
    bulk = {"absorption": float(np.median(absorption)), "reduced scattering": float(np.median(scattering))}
    fading = np.sqrt(3 * bulk["absorption"] * sum(bulk.values()))
    unusual = [name for name, (low, high) in TISSUE_RANGES.items() if not low <= bulk[name] <= high]
    if fading < LEAST_FADING:
        yield (
            f"Light is not diffuse here: it fades by only {fading:.2g} per cm, as in water and in no tissue, so the "
            "diffusion model does not hold. Give the tissue with --mask. If it is all tissue, check for a mix-up of mm "
            f"and cm: lengths are read in {result.length_unit}."
        )
    elif unusual:
        low, high = TISSUE_RANGES[unusual[0]]
        yield (
            f"The bulk's {unusual[0]} comes out at {bulk[unusual[0]]:.3g} per cm; tissue has {low:g} to {high:g}. "
            f"That suggests a mix-up of mm and cm: check that all lengths and coefficients are in {result.length_unit}."
        )


def _assumed_scattering(unknown: str, problem: Problem) -> str:
    usual = specimen_named(problem.measurement.specimen).scattering.typical
    return (
        f"With the image's {unknown} unknown, only the product of absorption and scattering is determined. The bulk's "
        f"reduced scattering was taken as {usual:g} per cm. If you know it, give --background-scattering."
    )


def _assumptions(result: Result, problem: Problem) -> Iterator[str]:
    """What holds for every scan of its kind."""
    measurement, specimen = problem.measurement, specimen_named(problem.measurement.specimen)
    if problem.stated_bulk.slope_assumed and not problem.stated_bulk.scattering_assumed:
        yield (
            "One background scattering serves every wavelength, though tissue scatters less at longer ones, and the "
            "saturation depends on that. It was taken as the value at 800 nm, with a slope of "
            f"{specimen.slope.typical:g}: "
            "give --scattering-slope, or one value per wavelength."
        )
    if result.choices["scattering_assumed"] and measurement.illumination is None:
        yield _assumed_scattering("light", problem)
    if measurement.images.shape[1] > 1 and result.choices.get("scattering") == "held":
        yield "The scattering was held uniform, since the lights are not known. State them, or use --shape nodes."
    if measurement.images.shape[1] == 1 and result.choices.get("scattering") in ("held", "tied"):
        how = "held uniform" if result.choices["scattering"] == "held" else "tied to the absorption by the prior"
        yield f"One illumination cannot map the scattering, so it was {how}. A second one would measure it."


def _contradictions(result: Result, problem: Problem) -> Iterator[str]:
    measurement = problem.measurement
    if (correction := max(result.choices.get("light_correction", [0]))) > MOST_CORRECTION:
        yield (
            f"The data contradict the stated light, and corrected it by a factor of about {np.exp(correction):.2f}. "
            "Check that each light belongs to its image, the axes' order, and the pulses' energies."
        )
    found = dict(result.choices)
    if "background_absorption" in found:
        total = 1 / (3 * np.array(found["background_diffusion"]))
        found["background_scattering"] = total - found["background_absorption"]
    for name in BACKGROUNDS:
        if getattr(measurement, name) is not None and name in found:
            stated, fitted = np.broadcast_arrays(getattr(measurement, name), found[name])
            if name == "background_scattering":
                # One stated value has been spread over the wavelengths by a slope.
                stated = problem.stated_bulk.implied_scattering() * problem.centimetres_per_unit
            worst = np.abs(fitted / stated - 1).argmax()
            if not 1 / DISAGREEMENT < fitted[worst] / stated[worst] < DISAGREEMENT:
                yield (
                    f"{name} was given as {stated[worst]:.3g}, but the data put most of the tissue at "
                    f"{fitted[worst]:.3g}, and the maps follow the data. Check that value, its unit and the light."
                )


def _labels(result: Result) -> Iterator[str]:
    for label, inside in regions_of(result).items():
        outside = 1 - result.mask[inside].mean()
        if outside > MOST_OUTSIDE:
            how = (
                "lies outside the tissue, and has no values"
                if outside == 1
                else f"is cut to the tissue, which leaves out {outside:.0%} of it"
            )
            yield f"The region {region_name(result.label_names, label)!r} {how}. Check the labels against the mask."


def _not_blood(result: Result) -> Iterator[str]:
    if result.is_blood is None:
        return
    regions = {label: inside & result.mask for label, inside in regions_of(result).items()}
    foreign = [label for label, inside in regions.items() if inside.any() and not is_mostly_blood(result, inside)]
    share = 1 - result.is_blood[result.mask].mean()
    if foreign or (not regions and share > MOST_NOT_BLOOD):
        where = ", ".join(repr(region_name(result.label_names, label)) for label in foreign)
        yield (
            f"The spectrum of {where or f'{share:.0%} of the tissue'} is not that of blood, so its saturation means "
            "nothing. If it holds a dye or melanin, name that with --chromophores."
        )


def _lost_fading(result: Result) -> str:
    kind = (
        "an envelope"
        if result.choices["lost_fading"] == "envelope"
        else "a signed backprojection, with large negative values,"
    )
    kept = "the sO₂ of what stands out" if result.oxygen_saturation is not None else "where things lie"
    return (
        f"The image is {kind} and has lost its fading with depth. It tells {kept}, but not the absorption's level or "
        "anything of the tissue in between: the brightest things were set to whole blood. Give the signals for those."
    )


def _doubtful_fading(result: Result) -> Iterator[str]:
    if (probability := result.choices.get("lost_fading_probability", 0.0)) > NOTABLE_DOUBT:
        kind = "an envelope" if result.choices["may_have_lost_fading"] == "envelope" else "a signed backprojection"
        yield (
            f"The image may be {kind}, which has lost its fading with depth. That reading has {probability:.0%} of the "
            "weight in the maps, and the intervals span both. Settle it with --fading lost or --fading kept."
        )


def _given_fluence(problem: Problem) -> Iterator[str]:
    error = problem.settings.model_error or priors.diffusion_sd
    yield (
        f"The image was divided by the given fluence, on its own scale. The intervals take that to be within "
        f"{error:.0%}; --model-error changes this. The scattering was not measured."
    )
    names = [
        name for name in ("pulse_energy", "water_path", "calibration") if getattr(problem.measurement, name) is not None
    ]
    if names:
        yield f"The given fluence must already hold the {' and '.join(names)}, which was not applied."


def _unused_fluence(result: Result, problem: Problem) -> Iterator[str]:
    if problem.measurement.fluence is not None:
        yield f"The method {result.method} finds its own fluence, and does not use the given one. Leave --method out."


def find_notes(result: Result, problem: Problem) -> list[str]:
    if result.choices.get("light") == SUPPLIED:
        notes = list(_given_fluence(problem))
    else:
        notes = [] if "lost_fading" in result.choices else [*_level_notes(result), *_assumptions(result, problem)]
        notes += calibration_notes(result, problem.measurement)
    if (unit := result.length_unit) != "cm":
        per = "metre" if unit == "m" else unit
        notes.insert(
            0, f"The saved maps and the columns without _per_cm are per {per}, as the scan's lengths are in {unit}."
        )
    return notes


def find_warnings(result: Result, problem: Problem) -> list[str]:
    """The gravest first."""
    if result.choices.get("light") == SUPPLIED:
        of_image = image_warnings(problem.measurement, False)
        return [*of_image, *_not_blood(result), *_labels(result), *_fit(result, problem), *_physics(result)]
    if "lost_fading" in result.choices:
        return [
            _lost_fading(result),
            *image_warnings(problem.measurement, True),
            *calibration_warnings(result, problem.measurement),
            *_not_blood(result),
            *_labels(result),
        ]
    return [
        *_unconverged(result),
        *_unused_fluence(result, problem),
        *_doubtful_fading(result),
        *image_warnings(problem.measurement, False),
        *calibration_warnings(result, problem.measurement),
        *(() if problem.dyes.size else order_warnings(problem.measurement)),
        *_not_blood(result),
        *_level(result, problem),
        *_contradictions(result, problem),
        *_labels(result),
        *_fit(result, problem),
        *_physics(result),
    ]
