"""The maps of blood and dyes that follow from an estimate, with the saturation's uncertainty."""

from __future__ import annotations

from typing import Any, NamedTuple

from qpat_gpu.backend import Array, array_module
from qpat_gpu.blood.substances import Unmixing, saturation_sd
from qpat_gpu.result.regions import SDS_IN_INTERVAL
from qpat_gpu.result.shares import variance_shares
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.estimate import Estimate, Neighbours, SaturationRange, Uncertainty

# The most that a node's own saturation may differ from its neighbours', as an SD. Tuned on simulated tumours and
# muscle.
OWN_SATURATION_SD = 0.34
# A spectrum is not blood's if more of it is unexplained than this many times its colour's error, which is at least the
# second. Blood stayed below that in all but a few dim targets of simulated scans.
MOST_MISFIT, LEAST_COLOUR_SD = 1.5, 0.04


class BloodMaps(NamedTuple):
    amounts: dict[str, Array]
    saturation: dict[str, Array]  # it, its uncertainties and where it is blood's, by their names in a result
    shares: dict[str, float]  # of the saturation's variance
    choices: dict[str, Any]


def _from_solver(blood: BloodMaps, found: SaturationRange) -> BloodMaps:
    """With the solver's own saturation, whose errors are shared by a region's nodes, and may be lopsided.

    Under a weight w below 1 it is mixed with the unmixed one, and w (1 − w) times their squared difference is added.
    """
    xp, total, weight = array_module(found.median), blood.amounts["total_haemoglobin"], found.weight
    below, above = (found.median - found.low) / SDS_IN_INTERVAL, (found.high - found.median) / SDS_IN_INTERVAL
    sd, difference = xp.minimum(below, above), found.median - blood.saturation.get("oxygen_saturation", 0.0)
    symmetric = sd**2 + (1 - weight) * difference**2
    variances = {"": symmetric, "_shared": symmetric, "_downward": below**2 - sd**2, "_upward": above**2 - sd**2}
    for side, variance in variances.items():
        name = f"oxygen_saturation{side}_uncertainty"
        blood.saturation[name] = xp.sqrt(weight * variance + (1 - weight) * blood.saturation.get(name, 0.0) ** 2)
    blood.saturation["oxygen_saturation"] = saturation = found.median - (1 - weight) * difference
    blood.amounts.update(oxyhaemoglobin=total * saturation, deoxyhaemoglobin=total * (1 - saturation))
    shares = {name: (1 - weight) * share for name, share in blood.shares.items()}
    return blood._replace(shares=shares | {"the light's colour on its way": weight})


def _from_neighbours(own: Array, sd: Array, theirs: Array, neighbours: Neighbours) -> tuple[Array, Array]:
    """The SDs below and above the saturation that a share f of foreign signal adds to its `sd`.

    measured = (1 − f) true + f theirs, so true = measured + f / (1 − f) × (measured − theirs). The interval reaches
    that far away from their value. Where the two look alike, the difference may have either sign.
    """
    xp, share = array_module(own), neighbours.share
    shift = share / (1 - share) * (own - theirs) / SDS_IN_INTERVAL
    either_way = xp.sqrt(xp.maximum((share * OWN_SATURATION_SD) ** 2 - sd**2, 0))
    return xp.hypot(shift.clip(None, 0), either_way), xp.hypot(shift.clip(0, None), either_way)


def _with_uncertainty(
    blood: BloodMaps, unmixing: Unmixing, absorption: Array, uncertainty: Uncertainty, tissue: Array, is_wet: bool
) -> tuple[BloodMaps, list[tuple[str, Array]]]:
    """Also gives the saturation's variance by its cause."""
    total, centimetres = blood.amounts["total_haemoglobin"], unmixing.centimetres_per_unit
    slopes = unmixing.saturation_slopes(absorption, blood.amounts | blood.saturation)
    sensitivity = unmixing.colour_sensitivity(absorption, slopes)
    of_known_shape = {"blood's tables": unmixing.variance_from_tables(slopes, blood.amounts)}
    if unmixing.table_variance.any():
        of_known_shape["blood's tables"] += (sensitivity * array_module(total).asarray(unmixing.table_variance)).sum(
            axis=0
        )
    if is_wet:
        of_known_shape["the tissue's water"] = unmixing.variance_from_water(slopes)
    for name, part in uncertainty.budget.items():
        if part.spectrum is not None:
            of_known_shape[name] = unmixing.variance_from_spectrum(slopes, centimetres * part.spectrum)

    def sd(colour_sd: Array) -> Array:
        variance = (sensitivity * colour_sd**2).sum(axis=0) + sum(of_known_shape.values())
        return saturation_sd(variance, total)

    blood.saturation["oxygen_saturation_uncertainty"] = sd(uncertainty.sd("colour_shared", "colour_own"))
    if uncertainty.tells_shared_from_own:
        shared = uncertainty.sd("colour_shared")
        blood.saturation["oxygen_saturation_shared_uncertainty"] = sd(shared)
        blood.choices["colour_uncertainty"] = float(array_module(shared).median(shared[0][tissue]))
    variances = list(of_known_shape.items())
    for name, part in uncertainty.budget.items():
        variances.append((name, (sensitivity * (part.colour_shared + part.colour_own)).sum(axis=0)))
    return blood, variances


def _marked_where_not_blood(
    blood: BloodMaps, unexplained: Array, uncertainty: Uncertainty | None, table_variance: float
) -> BloodMaps:
    """There the saturation means nothing, so its interval opens to all of 0 to 1. It does so smoothly."""
    xp = array_module(unexplained)
    colour_sd = LEAST_COLOUR_SD if uncertainty is None else uncertainty.sd("colour_shared", "colour_own").mean(axis=0)
    doubt = soft_step(unexplained, MOST_MISFIT * (colour_sd**2 + table_variance + LEAST_COLOUR_SD**2) ** 0.5, power=8)
    for name in blood.saturation.keys() & {"oxygen_saturation_uncertainty", "oxygen_saturation_shared_uncertainty"}:
        blood.saturation[name] = xp.hypot(blood.saturation[name], doubt)
    blood.saturation["is_blood"] = doubt < 1 / 2
    return blood


def _unmixed(
    unmixing: Unmixing, absorption: Array, estimate: Estimate, tissue: Array, usual: dict[str, float]
) -> BloodMaps:
    amounts = unmixing(absorption, usual, tissue, estimate.skin)
    saturation = amounts.pop("oxygen_saturation")
    choices: dict[str, Any] = {"spectra": unmixing.spectra(usual), "toward_cope": unmixing.toward_cope}
    if unmixing.molar_dyes:
        choices["molar_dyes"] = unmixing.molar_dyes
    blood = BloodMaps(amounts, {"oxygen_saturation": saturation}, {}, choices)
    if estimate.uncertainty is None or (estimate.saturation is not None and estimate.saturation.weight == 1):
        return blood

    blood, variances = _with_uncertainty(blood, unmixing, absorption, estimate.uncertainty, tissue, bool(usual))
    if (neighbours := estimate.neighbours) is not None:
        theirs = unmixing(neighbours.absorption * unmixing.centimetres_per_unit, usual, tissue)["oxygen_saturation"]
        below, above = _from_neighbours(
            saturation, blood.saturation["oxygen_saturation_shared_uncertainty"], theirs, neighbours
        )
        blood.saturation.update(
            oxygen_saturation_downward_uncertainty=below, oxygen_saturation_upward_uncertainty=above
        )
        variances.append(("signal from neighbouring tissue", (below**2 + above**2) / 2))
    return blood._replace(shares=variance_shares(variances, tissue))


def blood_maps(unmixing: Unmixing, absorption: Array, estimate: Estimate, tissue: Array) -> BloodMaps:
    """`absorption` is the estimate's, in the measurement's unit."""
    if not unmixing.possible:
        return BloodMaps({}, {}, {}, {})
    usual: dict[str, float] = {name: estimate.choices[name] for name in ("water", "fat") if name in estimate.choices}
    toward_cope = estimate.choices.get("toward_cope")
    unmixing = unmixing.with_tables(unmixing.fit_tables(absorption, tissue) if toward_cope is None else toward_cope)
    blood = _unmixed(unmixing, absorption, estimate, tissue, usual)
    if estimate.saturation is not None:
        blood = _from_solver(blood, estimate.saturation)
    unexplained = unmixing.unexplained(absorption, usual, tissue)
    return _marked_where_not_blood(blood, unexplained, estimate.uncertainty, float(unmixing.table_variance.mean()))
