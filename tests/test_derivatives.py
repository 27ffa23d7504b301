"""Dot tests and Taylor tests of every derivative that the methods rely on."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.tissue.common import forward
from qpat_gpu.tissue.common.forward import Medium, Prediction
from qpat_gpu.tissue.common.misfit import Misfit
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.known_light.light_correction import with_light_freedom
from qpat_gpu.tissue.known_light.unknowns import NodeUnknowns
from qpat_gpu.tissue.sqh.hamiltonian import hamiltonian
from qpat_gpu.tissue.sqh.solver import SqhSolver

SETUPS = {
    "dirichlet": {},
    "robin slice": {"boundary": "robin", "transverse_decay": 1.2},
    "beam": {"boundary": "robin", "collimated": True},
    "unknown light": {"illumination": None},
}


def small_problem(backend, shape, setup, **settings):
    rng = np.random.default_rng(1)
    mask = np.linalg.norm(np.indices(shape).T / (np.array(shape) - 1) - 0.45, axis=-1).T < 0.55
    mask[4, 4] = False
    known = {"illumination": rng.uniform(1, 2, (2, *shape)), "background_absorption": 0.3, "background_diffusion": 0.08}
    known |= SETUPS[setup] | ({"transverse_decay": 0} if len(shape) == 3 else {})
    measurement = qpat.Measurement(
        rng.uniform(0.1, 0.5, (2, *shape)), (0.1, 0.13, 0.2)[: len(shape)], mask=mask, **known
    )
    return prepare(measurement, qpat.Settings(**settings), backend)


def assert_second_order(remainder):
    sizes = [remainder(step) for step in (2e-2, 1e-2, 5e-3)]
    assert np.log2(np.divide(sizes[:-1], sizes[1:])) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(("edge_width", "point_spread"), [(0.0, 0.0), (0.125, 0.8), (1.0, 0.0)])
@pytest.mark.parametrize("shape", [(13, 11), (9, 8, 7)])
@pytest.mark.parametrize("setup", SETUPS)
def test_the_image_by_all_the_unknowns(backend, monkeypatch, setup, shape, edge_width, point_spread):
    monkeypatch.setattr(forward, "FORWARD_RTOL", 1e-12)
    channel = replace(
        small_problem(backend, shape, setup, edge_width=edge_width).channels[0], point_spread=point_spread
    )
    channel = with_light_freedom(channel, "shape" if channel.light_known and edge_width else "none")
    weights = np.prod(channel.light_shape)
    rng, upload, nodes = np.random.default_rng(2), backend.xp.asarray, channel.model.lattice.size
    point = NodeUnknowns(
        upload(np.r_[rng.normal(0, 0.5, 2 * nodes), -1, 1.5, 0.2, 0.6, rng.standard_normal(weights)]),
        channel.light_shape,
    )
    direction, weight = upload(rng.standard_normal(2 * nodes + 4 + weights)), upload(rng.standard_normal((2, nodes)))
    prediction = Prediction(channel, point.medium())
    change = prediction.derivative(point.derivative(direction), 1e-12)
    gradient = point.adjoint(prediction.adjoint(weight, 1e-12))
    assert float((change * weight).sum()) == pytest.approx(float(gradient @ direction), rel=1e-8)

    def remainder(step):
        moved = Prediction(channel, point.like(point.vector + step * direction).medium())
        return float(((moved.image - prediction.image - step * change) ** 2).sum()) ** 0.5

    assert_second_order(remainder)


def test_the_misfit_with_negative_data(backend):
    channel = small_problem(backend, (13, 11), "dirichlet", relative_noise=0.05, additive_noise=0.02).channels[0]
    misfit = Misfit(replace(channel, data=channel.data - channel.data.mean()), 0.01)
    image = Prediction(channel, Medium(*backend.xp.zeros((2, channel.model.lattice.size)), 0.0)).image + 0.05
    slope = float((misfit.linearise(image)[0] * image).sum())
    assert_second_order(lambda h: abs(float((misfit.costs(image * (1 + h)) - misfit.costs(image)).sum()) - h * slope))


@pytest.mark.parametrize("setup", SETUPS)
def test_the_hamiltonian_has_the_functionals_gradient(backend, setup):
    problem = small_problem(backend, (13, 11), setup, sparsity_weight=0, start="flat")
    solver = SqhSolver(problem, None)
    state, functional, model = solver.state, solver.functionals[0], problem.model
    factors = backend.xp.asarray(np.random.default_rng(3).uniform(0.5, 1.5, (2, 2, model.lattice.size)))
    maps, direction = backend.xp.stack([state.absorption[0], state.diffusion[0]]) * factors
    light = functional.light(*maps, None)
    terms, cost = functional.terms(light), functional.cost

    def remainder(step):
        moved = maps + step * direction
        pointwise = hamiltonian(cost, 0.0, terms, *moved) - hamiltonian(cost, 0.0, terms, *maps)
        predicted = float((model.volume * pointwise).sum()) * np.prod(model.lattice.spacing)
        return abs(functional.value(functional.light(*moved, None)) - functional.value(light) - predicted)

    assert_second_order(remainder)
