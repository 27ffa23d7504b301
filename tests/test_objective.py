"""The objective under an unknown light: each term's derivatives, and what the level rests on."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.inputs.measurement import Fidelity, Provenance
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point, Tangent
from qpat_gpu.tissue.fit.search import LightSearch
from qpat_gpu.tissue.fit.terms import TERMS
from qpat_gpu.tissue.model.problem import prepare
from tests.support import scan, warned


@cache
def optimiser(lights):
    given = qpat.simulate("forearm", 100, seed=1).measurement
    provenance = Provenance(fidelity=Fidelity(0.5, 0.0, 0.1, False))
    pressure = np.repeat(given.pressure, lights, axis=1)
    given = replace(given, pressure=pressure, specimen="limb", _provenance=provenance)
    return LightSearch(prepare(given, qpat.Settings(), get_backend("cpu")), None)._optimiser


def random_like(point, seed):
    rng = np.random.default_rng(seed)
    return Point(*(rng.standard_normal(part.shape) for part in point))


def dot(first, second):
    return sum(np.vdot(*pair) for pair in zip(first, second))


@pytest.mark.parametrize("kind", TERMS, ids=lambda kind: kind.__name__)
def test_each_terms_gradient_and_transpose(kind):
    fit, term = next((fit, term) for fit in map(optimiser, (1, 2)) for term in fit.terms if type(term) is kind)
    point = Point(*(part + 0.01 * noise for part, noise in zip(fit.point, random_like(fit.point, 0))))
    direction, gradient = random_like(point, 1), Point(*map(np.zeros_like, point))
    expansion = term.expand(point, Image(fit.scene, point))
    expansion.add_gradient(expansion.residual, gradient)
    slope = dot(gradient, direction)
    assert np.vdot(expansion.apply(direction), expansion.residual) == pytest.approx(slope, rel=1e-8)

    def cost(length):
        moved = Point(*(part + length * step for part, step in zip(point, direction)))
        return term.cost(moved, Image(fit.scene, moved))

    assert slope != 0 and (cost(1e-6) - cost(-1e-6)) / 2e-6 == pytest.approx(slope, rel=1e-4)


def test_the_lights_derivatives_and_their_transpose():
    fit = optimiser(1)
    scene, point, direction = fit.scene, fit.point, random_like(fit.point, 2)
    tangent, cells = Tangent(scene, fit.medium, point, 0.9 * scene.seen), direction.absorption * scene.tissue
    columns = tangent.of_weights(np.zeros((scene.unknowns.size, *cells.shape)))
    weights = 0.01 * direction.weights
    slope = [own + np.tensordot(weights, more, 1) for own, more in zip(tangent.of_cells(cells), columns)]

    def error(length):
        moved = tangent.moved(length * cells, length * weights)
        return np.linalg.norm([((moved[k] - point[k]) - length * slope[k]) * scene.seen for k in (0, 1)])

    assert error(2e-3) / error(1e-3) == pytest.approx(4, rel=0.05)
    gradient = random_like(point, 3)
    assert dot(tangent.of_cells(cells), gradient) == pytest.approx(np.vdot(cells, tangent.to_cells(gradient)), rel=1e-7)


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
    provenance = Provenance(fidelity=Fidelity(0.7, 0.0, 0.5))
    result = qpat.reconstruct(replace(given, pressure=flat[None], background_scattering=None, _provenance=provenance))
    assert "level" in result.warnings[0] and warned(result, "--specimen")
    assert np.all(target_medians(result.absorption, targets) > 1.5 * np.median(result.absorption[given.mask]))


@pytest.mark.parametrize("energies", [True, False])
def test_many_wavelengths_follow_from_a_few(backend, energies):
    simulation = qpat.simulate("mouse", 60, seed=2)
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
