"""The light's and the sound's operators through their public names, in NumPy and in PyTorch."""

import subprocess
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import qpat_gpu as qpat
from qpat_gpu.tissue import light_operator as module
from tests.support import LIGHT_SETUPS, assert_light_derivatives, light_problem, need, small_signals


@pytest.fixture
def torch():
    need(find_spec("torch"), "PyTorch")
    import torch

    return torch


@pytest.mark.parametrize("setup", LIGHT_SETUPS)
def test_the_pressure_is_that_of_solve_fluence(setup):
    given, absorption, diffusion = light_problem(setup)
    optics = {key: getattr(given, key) for key in ("mask", "boundary", "collimated", "transverse_decay")}
    fluence = qpat.solve_fluence(absorption, diffusion, given.illumination, given.spacing, **optics)
    assert qpat.light_operator(given)(absorption, diffusion) == pytest.approx(given.grueneisen * absorption * fluence)


@pytest.mark.parametrize("setup", LIGHT_SETUPS)
@pytest.mark.parametrize("face_mean", ["arithmetic", "harmonic"])
def test_taylor_and_dot(setup, face_mean):
    assert_light_derivatives(setup, "cpu", face_mean)


def test_the_unit_of_length_changes_only_the_pressures_unit():
    given, absorption, diffusion = light_problem("robin")
    in_mm = replace(given, spacing=10 * np.array(given.spacing), length_unit="mm", transverse_decay=0.07)
    pressure = qpat.light_operator(given)(absorption, diffusion)
    assert qpat.light_operator(in_mm)(absorption / 10, 10 * diffusion) == pytest.approx(pressure / 10)


def test_one_set_up_serves_the_pressure_and_every_product(monkeypatch):
    given, absorption, diffusion = light_problem("dirichlet")
    set_ups, field = [], module.LightField
    monkeypatch.setattr(module, "LightField", lambda *some, **more: set_ups.append(1) or field(*some, **more))
    operator = qpat.light_operator(given)
    pressure, jacobian = operator(absorption, diffusion), operator.jacobian(absorption, diffusion)
    first = jacobian.T @ (jacobian @ np.ones((jacobian.shape[1], 2)))
    assert len(set_ups) == 1
    pressure[:], absorption[:] = 0, 2 * absorption
    assert operator(absorption, diffusion).any() and len(set_ups) == 2
    assert np.array_equal(jacobian.T @ (jacobian @ np.ones((jacobian.shape[1], 2))), first)


def test_what_the_lights_operator_cannot_take_is_refused():
    given, absorption, diffusion = light_problem("dirichlet")
    operator, two = qpat.light_operator(given), replace(given, pressure=[given.pressure] * 2, wavelengths=[700, 800])
    mistakes = {
        "needs the lights": lambda: qpat.light_operator(replace(given, illumination=None)),
        "one wavelength": lambda: qpat.light_operator(two),
        "has shape": lambda: operator(absorption.T, diffusion),
        "fit their logarithms": lambda: operator(-absorption, diffusion),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(qpat.InputError, match=message):
            mistake()


@pytest.mark.parametrize("setup", LIGHT_SETUPS)
def test_the_light_passes_gradcheck(torch, setup):
    given, *maps = light_problem(setup)
    light, maps = qpat.as_torch(qpat.light_operator(given)), [torch.tensor(one, requires_grad=True) for one in maps]
    assert torch.autograd.gradcheck(light, maps, atol=1e-5, rtol=1e-4, fast_mode=True)


def test_the_light_takes_batches_numbers_and_single_precision(torch):
    given, absorption, _ = light_problem("robin")
    operator = qpat.light_operator(given)
    batch = torch.tensor(np.multiply.outer([[1, 2, 3], [4, 5, 6]], absorption), dtype=torch.float32, requires_grad=True)
    diffusion = torch.tensor(0.03, requires_grad=True)
    pressure = qpat.as_torch(operator)(batch, diffusion)
    assert pressure.shape == (2, 3, 2, *given.grid) and pressure.dtype == torch.float32
    assert pressure[1, 0].detach().numpy() == pytest.approx(operator(4 * absorption, 0.03), rel=1e-4)
    pressure[0, 1].sum().backward()
    by_maps = (operator.jacobian(2 * absorption, 0.03).T @ np.ones(pressure[0, 1].numel())).reshape(2, *given.grid)
    assert batch.grad[0, 1].numpy() == pytest.approx(by_maps[0], rel=1e-3, abs=1e-5) and not batch.grad[1].any()
    assert diffusion.grad.item() == pytest.approx(by_maps[1].sum(), rel=1e-4)
    with pytest.raises(qpat.InputError, match="end in the grid's"):
        qpat.as_torch(operator)(batch.mT, 0.03)


def test_the_sound_passes_gradcheck_twice_and_takes_batches(torch):
    signals = small_signals()
    operator, images = qpat.acoustic_operator(signals), torch.rand(3, *signals.grid, dtype=torch.float64)
    sound = qpat.as_torch(operator)
    assert sound(images).shape == (3, *signals.signals.shape[2:])
    assert sound(images[1].ravel()).numpy() == pytest.approx(operator @ images[1].ravel().numpy())
    assert torch.autograd.gradcheck(sound, images.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(sound, images, fast_mode=True)


def test_a_chain_from_coefficients_to_signals_passes_gradcheck(torch):
    given, *maps = light_problem("robin")
    light, sound = qpat.as_torch(qpat.light_operator(given)), qpat.as_torch(qpat.acoustic_operator(small_signals()))
    maps = [torch.tensor(one, requires_grad=True) for one in maps]
    assert torch.autograd.gradcheck(lambda *both: sound(light(*both)), maps, fast_mode=True)


def test_any_scipy_operator_serves(torch):
    matrix = np.random.default_rng(0).random((3, 4))
    product, values = qpat.as_torch(aslinearoperator(matrix)), torch.rand(2, 4, dtype=torch.float64, requires_grad=True)
    assert product(values).detach().numpy() == pytest.approx(values.detach().numpy() @ matrix.T)
    assert torch.autograd.gradcheck(product, values)


def test_pytorch_is_imported_only_by_as_torch(monkeypatch):
    program = "import sys, qpat_gpu.cli.main; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(qpat.BackendError, match=r"qpat_gpu\[torch\]"):
        qpat.as_torch(qpat.light_operator(light_problem("robin")[0]))
