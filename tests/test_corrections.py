"""Each step from the images to the maps, on a disc whose light is known; and the budget of variances."""

from dataclasses import replace
from html import escape

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.backend.cpu import CPU
from qpat_gpu.solvers import linear
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.unknown_light.artefacts import Artefact
from qpat_gpu.tissue.unknown_light.maps import corrections as steps
from qpat_gpu.tissue.unknown_light.maps import denoising
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.wavelengths import Lighting
from tests.support import scan, warned

RADIUS = np.hypot(*(np.indices((64, 64)) - 31.5))
VESSEL, CORE, FAR = (region.reshape(-1) for region in (RADIUS < 6, RADIUS < 4, (RADIUS > 12) & (RADIUS < 24)))
TRUTH = np.where(VESSEL, [[3.0], [4.5]], 0.2)
RNG = np.random.default_rng(0)


def pixels_of(absorption, noise=0.01, haze=0.0, clutter=0.0, losses=None, probe=False, **settings):
    """Under a fluence of 2 everywhere, with a bulk of 0.2 per cm."""
    images = 2 * absorption.reshape(2, 64, 64) + haze + 1e-12
    keys = {"mask": RADIUS < 30, "wavelengths": [760, 850], "labels": 1 * (RADIUS < 6), "image_losses": losses}
    problem = prepare(qpat.Measurement(images[:, None], 0.02, **keys), qpat.Settings(**settings), get_backend("cpu"))
    model = ScanModel.of(problem)
    noises = np.full(2, noise / model.scan.cells.pixels_per_cell**0.5)
    scan = replace(model.scan, images=images, white_noise=noises, under_probe=probe)
    on_cells, each = np.ones_like(scan.values), np.ones(2)
    lighting = Lighting(np.log(2) * on_cells, haze * on_cells, 0 * on_cells, 0 * each, 0.2 * each, 10 * each)
    return Pixels(
        problem, model._replace(scan=scan, artefacts={"streaks": Artefact.of(on_cells, scatter=clutter)}), lighting
    )


def test_remove_background():
    pixels = pixels_of(TRUTH, haze=0.3)
    assert steps.remove_background(pixels.images, pixels)[:, 0] == pytest.approx(2 * TRUTH)


def test_restore_lost_bulk():
    pixels = pixels_of(TRUTH - 0.2, losses=qpat.ImageLosses(lost_length=0.05))
    assert steps.restore_lost_bulk(pixels.images, pixels)[:, 0] == pytest.approx(2 * TRUTH)
    assert steps.restore_lost_bulk(pixels.images, pixels_of(TRUTH)) == pytest.approx(pixels.images)


def test_fill_in_clipped_pixels():
    pixels = pixels_of(TRUTH * VESSEL, noise=1e-5, clutter=0.05, losses=qpat.ImageLosses())
    filled = steps.fill_in_clipped_pixels(pixels.images, pixels)[:, 0]
    assert filled[:, FAR] == pytest.approx(0.05) and filled[:, CORE] == pytest.approx(2 * TRUTH[:, CORE], rel=0.01)
    probes = pixels_of(TRUTH * VESSEL, clutter=0.05, losses=qpat.ImageLosses(), probe=True)
    assert steps.fill_in_clipped_pixels(probes.images, probes) is probes.images


def test_divide_by_light():
    pixels = pixels_of(TRUTH)
    assert steps.divide_by_light(pixels.images, pixels)[:, pixels.tissue] == pytest.approx(TRUTH[:, pixels.tissue])


def test_denoise():
    noisy = TRUTH + RNG.normal(0, 0.05, TRUTH.shape)
    smooth = steps.denoise(noisy, pixels_of(noisy, noise=0.1))
    assert smooth[:, FAR].std() < 0.02 and np.median(smooth[:, CORE], axis=1) == pytest.approx([3, 4.5], rel=0.02)


def test_denoise_factorises_where_multigrid_is_slow_and_gives_the_same_map(monkeypatch):
    factorised, factorise = [], CPU.factorise
    monkeypatch.setattr(CPU, "factorise", lambda *stencil: factorised.append(1) or factorise(*stencil))
    monkeypatch.setattr(linear, "DIRECT_NODES_FEW_SOLVES", 0)
    monkeypatch.setattr(denoising, "ROUNDS", 2)
    noisy = TRUTH + np.random.default_rng(1).normal(0, 0.05, TRUTH.shape)
    pixels, maps = pixels_of(noisy, noise=0.1), []
    for many_cycles, factorisations in ((1000, 0), (0, 1)):
        monkeypatch.setattr(denoising, "MANY_CYCLES", many_cycles)
        factorised.clear()
        maps.append(steps.denoise(noisy, pixels))
        assert len(factorised) == factorisations
    assert maps[0] == pytest.approx(maps[1], rel=0.01)


def test_denoise_goes_on_factorising_once_multigrid_has_been_slow(monkeypatch):
    factorised, factorise = [], CPU.factorise
    monkeypatch.setattr(CPU, "factorise", lambda *stencil: factorised.append(1) or factorise(*stencil))
    monkeypatch.setattr(linear, "DIRECT_NODES_FEW_SOLVES", 0)
    monkeypatch.setattr(denoising, "MANY_CYCLES", 0)
    noisy = TRUTH + np.random.default_rng(1).normal(0, 0.05, TRUTH.shape)
    pixels = pixels_of(noisy, noise=0.1)
    factorised.clear()
    steps.denoise(noisy, pixels)
    assert len(factorised) == denoising.ROUNDS - 1


def test_denoise_keeps_an_organ_that_differs_only_in_colour_under_a_rough_texture():
    texture = np.exp(RNG.normal(0, 0.15, TRUTH.shape[1]))
    clear = texture * np.where(VESSEL, [[0.18], [0.22]], 0.2)
    smooth = steps.denoise(clear, pixels_of(clear, noise=1e-3))
    assert np.median(smooth[1, VESSEL] / smooth[0, VESSEL]) == pytest.approx(0.22 / 0.18, rel=0.005)


def test_keep_positive():
    floored = steps.keep_positive(TRUTH - 0.3, pixels_of(TRUTH))
    assert floored[:, FAR] == pytest.approx(0.2 * priors.faintest)
    assert floored[:, VESSEL] == pytest.approx(TRUTH[:, VESSEL] - 0.3)


def test_take_colour_from_edges():
    pixels = pixels_of(TRUTH + RNG.normal(0, 0.01, TRUTH.shape), losses=qpat.ImageLosses(lost_length=0.05))
    grey = np.where(VESSEL, 3.75, TRUTH)
    recoloured = np.median(steps.take_colour_from_edges(grey, pixels)[:, VESSEL], axis=1)
    assert recoloured == pytest.approx([3, 4.5], rel=0.03)
    assert steps.take_colour_from_edges(grey, pixels_of(TRUTH)) is grey


def test_restore_organs_colour():
    """A small organ whose colour is mixed with its neighbours' by just the odds that are assumed."""
    pixels = pixels_of(TRUTH, losses=qpat.ImageLosses(slice_sd=1 / priors.neighbour_odds))
    organ, round_it = np.array([[0.6], [0.4]]), np.array([[0.4], [0.6]])
    mixed = np.where((RADIUS < 9).reshape(-1), (organ + round_it) / 2, round_it)
    restored = steps.restore_organs_colour(mixed, pixels)
    assert restored[:, CORE].mean(axis=1) == pytest.approx(organ[:, 0], abs=0.04)
    assert restored.mean(axis=0) == pytest.approx(0.5) and steps.restore_organs_colour(mixed, pixels_of(TRUTH)) is mixed


def test_apply_priors():
    pixels = pixels_of(TRUTH)
    pixels.priors = [lambda absorption, _: 2 * absorption, lambda absorption, _: absorption + 1]
    assert steps.apply_priors(TRUTH, pixels) == pytest.approx(2 * TRUTH + 1)


def test_flatten_uniform_regions():
    noisy = TRUTH * RNG.normal(1, 0.1, TRUTH.shape)
    flat = steps.flatten_uniform_regions(noisy, pixels_of(noisy, shape="labels"))
    assert flat[:, VESSEL] == pytest.approx(TRUTH[:, VESSEL], rel=0.05) and not np.ptp(flat[:, VESSEL], axis=1).any()
    assert np.array_equal(flat[:, FAR], noisy[:, FAR])


def test_allow_for_streaming():
    assert steps.allow_for_streaming(np.full((2, 1), 10.0), pixels_of(TRUTH)) == pytest.approx(10 + 1.5 / 2**0.5)


def test_keep_within_bounds():
    bounded = steps.keep_within_bounds(TRUTH, pixels_of(TRUTH, absorption_bounds=(0.5, 4)))
    assert (bounded.min(), bounded.max()) == (0.5, 4)


def test_every_step_has_its_reason_and_its_test():
    assert [
        step.__name__ for step in steps.CORRECTIONS if not step.__doc__ or f"test_{step.__name__}" not in globals()
    ] == []


@pytest.mark.parametrize("phantom", ["mouse", "layered"])
def test_the_shares_of_the_variance_sum_to_one_and_are_reported(tmp_path, phantom):
    result = qpat.reconstruct(scan(phantom, 30).measurement)
    qpat.save_report(result, tmp_path / "r.html")
    for name in ("absorption", "oxygen_saturation"):
        shares = result.choices["uncertainty_shares"][name]
        assert sum(shares.values()) == pytest.approx(1) and len(shares) > 2
        assert f"<td>{escape(max(shares, key=shares.get))}</td>" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_a_thick_slice_takes_its_share():
    thick = replace(scan("mouse", 30).measurement, image_losses=qpat.ImageLosses(slice_sd=0.8))
    assert qpat.reconstruct(thick).choices["uncertainty_shares"]["absorption"]["the slice's thickness"] > 0.1


def test_an_image_that_was_corrected_for_depth_earns_the_warning_of_a_flat_fluence():
    flat = np.where(RADIUS < 6, 1.5, 1.0) * RNG.normal(1, 0.01, RADIUS.shape)
    assert warned(qpat.reconstruct(qpat.Measurement(flat, 0.001, calibrated=False)), "fluence comes out flat")
    assert not warned(qpat.reconstruct(scan("mouse", 30).measurement), "fluence comes out flat")
