"""The objective under an unknown light: each term's derivatives, and what the level rests on."""

import re
import runpy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.scoring.variants import without_part
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.known_light.newton import NewtonSystem
from qpat_gpu.tissue.unknown_light import solver, terms
from qpat_gpu.tissue.unknown_light.fluence import Point, Tangent
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.optimiser import Optimiser
from qpat_gpu.tissue.unknown_light.terms import TERMS
from tests.support import ROOT, plain_subject, scan, warned


@cache
def forearm():
    simulation = qpat.simulate("forearm", 100, seed=1)
    losses = qpat.ImageLosses(slice_sd=0.5, slow_error=0.1, all_round=False)
    return replace(simulation.measurement, specimen="limb", image_losses=losses, labels=simulation.truth["targets"])


def optimiser(measurement):
    settings = qpat.Settings(reference_saturation=None if measurement.labels is None else {1: 0.9, 3: 0.7})
    return solver.UnknownLightSolver(prepare(measurement, settings, get_backend("cpu"))).optimiser


def random_like(point, seed):
    rng = np.random.default_rng(seed)
    return Point(*(rng.standard_normal(part.shape) for part in point))


def dot(first, second):
    return sum(np.vdot(*pair) for pair in zip(first, second))


@pytest.mark.parametrize("kind", TERMS, ids=lambda kind: kind.__name__)
def test_each_terms_gradient_and_transpose(kind):
    fit = optimiser(kind.example(forearm()))
    term = next(term for term in fit.terms if type(term) is kind)
    point = Point(*(part + 0.01 * noise for part, noise in zip(fit.point, random_like(fit.point, 0))))
    direction, gradient = random_like(point, 1), Point(*map(np.zeros_like, point))
    linear = term.linearise(point, ModelImage(fit.scene, point))
    linear.add_gradient(linear.residual, gradient)
    slope = dot(gradient, direction)
    assert np.vdot(linear.apply(direction), linear.residual) == pytest.approx(slope, rel=1e-8)

    def cost(length):
        moved = Point(*(part + length * step for part, step in zip(point, direction)))
        return term.cost(moved, ModelImage(fit.scene, moved))

    assert slope != 0 and (cost(1e-6) - cost(-1e-6)) / 2e-6 == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("kind", [terms.DataMisfit, terms.Smoothness])
def test_a_gradient_of_the_wrong_sign_fails_that_test(monkeypatch, kind):
    right = kind.linearise

    def uphill(term, point, image):
        linear = right(term, point, image)
        return linear._replace(residual=-linear.residual)

    monkeypatch.setattr(kind, "linearise", uphill)
    with pytest.raises(AssertionError):
        test_each_terms_gradient_and_transpose(kind)


def test_the_manuals_new_prior_is_one_file_and_one_line(tmp_path, monkeypatch):
    page = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    (tmp_path / "region_smoothness.py").write_text(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    kind = runpy.run_path(str(tmp_path / "region_smoothness.py"))["RegionSmoothness"]
    given = forearm()
    before = qpat.reconstruct(given)

    monkeypatch.setattr(terms, "TERMS", [*TERMS, kind])
    test_each_terms_gradient_and_transpose(kind)
    after = qpat.reconstruct(given)
    monkeypatch.setattr(kind, "on_pixels", terms.Term.on_pixels)
    on_cells_only = qpat.reconstruct(given)
    for label in np.unique(given.labels[given.labels > 0]):
        spreads = [np.log(result.absorption[0][given.labels == label]).std() for result in (after, on_cells_only)]
        assert spreads[0] == pytest.approx(spreads[1] / 2, rel=0.05)
    assert qpat.percent_error(after.fluence, before.fluence) > 0.1
    assert kind not in map(type, optimiser(replace(given, labels=None)).terms)


@pytest.mark.parametrize("known_light", [False, True])
def test_a_line_search_that_fails_is_no_convergence(monkeypatch, known_light):
    monkeypatch.setattr(Optimiser, "objective", lambda *_: 1.0)
    monkeypatch.setattr(NewtonSystem, "objective", lambda *_: 1.0)
    result = qpat.reconstruct(scan("smooth", 20).measurement if known_light else forearm(), shape="nodes")
    assert not result.converged and warned(result, "no step lowered the objective")


def test_max_iterations_is_the_only_limit_on_the_steps(monkeypatch):
    monkeypatch.setattr(Optimiser, "step", lambda *own, real=Optimiser.step: real(*own)._replace(predicted_fall=1.0))
    monkeypatch.setattr(solver, "SETTLED_CHANGE", -1.0)
    result = qpat.reconstruct(scan("rods", 30).measurement, max_iterations=45)
    assert result.iterations == 45 and warned(result, "max_iterations (45)")
    assert result.absorption_uncertainty is not None


def test_the_lights_derivatives_and_their_transpose():
    fit = optimiser(forearm())
    scene, point, direction = fit.scene, fit.point, random_like(fit.point, 2)
    tangent, cells = Tangent(scene, fit.transport, point, 0.9 * scene.visible), direction.log_absorption * scene.tissue
    weights = 0.01 * direction.weights
    slope = tangent.change(cells, weights)

    def error(length):
        moved = tangent.moved(length * cells, length * weights)
        return np.linalg.norm([((moved[k] - point[k]) - length * slope[k]) * scene.visible for k in (0, 1)])

    assert error(2e-3) / error(1e-3) == pytest.approx(4, rel=0.05)
    gradient = random_like(point, 3)
    assert dot(slope, gradient) == pytest.approx(dot((cells, weights), tangent.transposed(gradient)), rel=1e-7)


def test_a_new_transports_matrix_serves_the_tangent_too():
    """Where a cell's step is partly of its energy, the share must follow the absorption that the new light gives."""
    fit = optimiser(forearm())
    scene, transport = fit.scene, fit.transport._replace(diffusion=1.3 * fit.transport.diffusion)
    with priors.changed(opaque_absorption=2.0):
        shared = Tangent.keeping_energy(scene, transport, fit.point)
    assert ((shared.energy_share > 0.1) & (shared.energy_share < 0.9)).any()
    own, direction = Tangent(scene, transport, shared.point, shared.energy_share), random_like(fit.point, 2)
    step = direction.log_absorption * scene.tissue, direction.weights
    assert shared.change(*step).log_fluence == pytest.approx(own.change(*step).log_fluence, rel=1e-7, abs=1e-9)


def test_an_earlier_hessian_saves_work_and_leaves_the_answer(monkeypatch):
    inverted = []
    real = Optimiser.step
    monkeypatch.setattr(Optimiser, "step", lambda self, kept: inverted.append(kept is None) or real(self, kept))
    reusing = qpat.reconstruct(forearm())
    assert inverted[0] and not all(inverted)
    monkeypatch.setattr(solver, "STALE_HESSIAN", -1.0)
    renewing = qpat.reconstruct(forearm())
    for name in ("absorption", "absorption_uncertainty"):
        ratios = getattr(reusing, name)[:, reusing.mask] / getattr(renewing, name)[:, reusing.mask]
        assert np.quantile(abs(ratios - 1), 0.99) < 0.02


def test_the_weights_curvature_is_that_block_of_the_steps_hessian():
    fit = optimiser(forearm())
    equations, size = fit._equations_here(), fit.scene.parameters.size
    weights = np.random.default_rng(0).standard_normal(size)
    product = equations._times_hessian(np.r_[np.zeros(fit.point.log_absorption.size), weights])[-size:]
    assert equations.curvature.hessians.sum(axis=0) @ weights == pytest.approx(product, rel=1e-6)


def test_cells_that_follow_the_weights_keep_the_image_and_the_dark_cells_bulk():
    fit = optimiser(forearm())
    scene, equations = fit.scene, fit._equations_here()
    weights = np.random.default_rng(0).standard_normal(scene.parameters.size)
    cell_step, _ = equations.whole_step(np.r_[np.zeros(fit.point.log_absorption.size), weights])
    change, clear = equations.tangent.change(cell_step, weights), equations.tangent.energy_share > 1 - 1e-3
    assert clear.sum() > 100 and abs(equations.image.change(change) / equations.image.absorbed)[:, clear].max() < 0.02
    from_bulk = change.log_absorption - scene.parameters.log_bulk.change(weights)[:, None]
    assert abs(from_bulk[:, ~scene.visible]).max() < 1e-9 < abs(from_bulk[:, clear]).max()


def test_the_skins_colour_tells_how_it_tints_the_light():
    """Under a prior that expects twice the tint, the vessels under dark skin are read better with the term."""
    simulations = [qpat.simulate("wrist", 100, seed=seed) for seed in (1, 2, 3)]
    stated = {"specimen": "limb", "pulse_energy": 1.0, "image_losses": qpat.ImageLosses(all_round=False)}

    def error():
        results = (qpat.reconstruct(replace(one.measurement, **stated)) for one in simulations)
        return np.mean([region_errors(vars(result), one.truth)[1] for result, one in zip(results, simulations)])

    with priors.changed(skin_log_share=priors.skin_log_share + 0.7):
        with_term = error()
        with without_part("SkinIsMelanin"):
            without = error()
    assert with_term < 0.9 * without


def test_padding_and_turning_move_no_inclusion():
    simulation = scan("rods", seed=2)
    given, targets = simulation.measurement, simulation.truth["targets"]
    tight = ndimage.find_objects(1 * given.mask)[0]
    found = []
    for change in (
        lambda field: field,
        lambda field: np.pad(field, 7, "edge" if field.dtype.kind == "f" else "constant"),
        np.rot90,
    ):
        image, mask, labels = (change(field[tight]).copy() for field in (given.pressure[0], given.mask, targets))
        found.append(
            target_medians(qpat.reconstruct(replace(given, pressure=image[None], mask=mask)).absorption, labels)
        )
    assert np.abs(np.array(found) / found[0] - 1).max() < 0.08


def test_the_report_says_what_the_level_rests_on():
    given = qpat.simulate("forearm", 100, seed=1).measurement
    result = qpat.reconstruct(replace(given, specimen="limb"))
    assert result.choices["vessels"] >= 3 and sum(result.choices["level_rests_on"].values()) == pytest.approx(1)
    assert (
        any("It rests on" in note for note in result.notes)
        and result.concentrations["total_haemoglobin"].max() <= 1 + 1e-9
    )


def test_an_image_that_has_lost_its_fading_keeps_its_inclusions_and_says_so_first():
    simulation = scan("rods", seed=2)
    given, targets = simulation.measurement, simulation.truth["targets"]
    flat = simulation.truth["absorption"] * given.mask * np.random.default_rng(0).normal(1, 0.1, given.grid)
    losses = qpat.ImageLosses(slice_sd=0.7, slow_error=0.5)
    result = qpat.reconstruct(replace(given, pressure=flat[None], background_scattering=None, image_losses=losses))
    assert "level" in result.warnings[0] and warned(result, "--specimen")
    assert np.all(target_medians(result.absorption, targets) > 1.5 * np.median(result.absorption[given.mask]))


@pytest.mark.parametrize("energies", [True, False])
def test_many_wavelengths_follow_from_a_few(backend, energies):
    simulation = qpat.simulate(plain_subject("mouse", 2), 60)
    given, twice = simulation.measurement, np.repeat(np.arange(5), 2)
    many = replace(
        given,
        pressure=given.pressure[twice],
        wavelengths=given.wavelengths[twice] + np.arange(10) % 2 / 10,
        background_scattering=np.asarray(given.background_scattering)[twice],
        pulse_energy=np.ones(10) if energies else None,
    )
    result = qpat.reconstruct(many, backend=backend.name)
    assert qpat.percent_error(result.absorption[::2], result.absorption[1::2]) < 4
    assert region_errors(vars(result) | {"absorption": result.absorption[::2]}, simulation.truth)[0] < 20


def test_the_jacobian_covers_the_spectras_noise_but_not_a_tinted_light():
    """A false background would dilute the first, and would leave the second as it is."""
    fit = optimiser(replace(scan("mouse", 50, seed=1).measurement, specimen="mouse"))
    spectra = next(term for term in fit.terms if isinstance(term, terms.BloodSpectra))
    bulk = fit.scene.beliefs.log_bulk.mean[:, None]
    zigzag = 0.02 * np.array([1, -1, 1, -1, 1])[:, None]
    signs = np.random.default_rng(0).choice([-1, 1], fit.point.log_absorption.shape[1])

    def slope(error):
        point = fit.point._replace(log_absorption=bulk + error + 0 * signs)
        spectra.update_scales(point, ModelImage(fit.scene, point), 0.0)
        return spectra.contrast_slope.sum()

    assert slope(zigzag * signs) > 100 * slope(zigzag)


@pytest.mark.parametrize(("slice_sd", "expected"), [(0.0, "the haze"), (0.5, "an offset")])
def test_an_added_constant_is_counted_once(slice_sd, expected):
    given = qpat.simulate("mouse", 50, seed=1, flawed=True).measurement
    own_image = replace(given, image_losses=qpat.ImageLosses(slice_sd=slice_sd))
    problem = prepare(own_image, qpat.Settings(), get_backend("cpu"))
    assert ScanModel.of(problem).artefacts.keys() & {"the haze", "an offset"} == {expected}
