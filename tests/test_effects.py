"""Each effect of a scanner against a closed form, and the operator that users get."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, special

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.scanner import effects
from qpat_gpu.scanner.arrays import enough_for, positions_of_shape
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import AcousticOperator, Window
from qpat_gpu.scanner.product import Scanner

SPEED, RATE = 1500.0, 40e6
LINE = np.c_[np.linspace(-0.02, 0.02, 5), np.zeros(5)]
GRID = Grid((3, 3), np.full(2, 1e-4), np.array([0.003, 0.03]) - 1e-4)
WINDOW = Window(np.full(5, 600), 600, RATE, 3e6)
RAYS = np.array([0.003, 0.03]) - LINE
DISTANCES = np.linalg.norm(RAYS, axis=1)[:, None]
BAND = slice(1, len(WINDOW.frequencies) // 2)
F = WINDOW.frequencies[BAND]


def factor(effect):
    """(detectors, F): what the effect does to the sound of one point, through the whole operator."""
    ideal, point = Scanner(LINE, SPEED), np.eye(1, 9, 4)
    with_it, without = (
        AcousticOperator(scanner, GRID, WINDOW, get_backend("cpu"), dtype="float64")(point)[0, :, BAND]
        for scanner in (ideal.having(effect), ideal)
    )
    return with_it / without


def test_attenuation_takes_its_decibels():
    lengths = np.linspace(0, 0.02, 5)
    decibels = 20 * np.log10(abs(factor(effects.Attenuation(0.5, lengths))))
    assert decibels == pytest.approx(-0.5 * np.outer(100 * lengths, F / 1e6), abs=1e-9)


def test_a_high_pass_is_an_rc_circuit():
    _, circuit = signal.freqs([1, 0], [1, 2 * np.pi * 2e5], 2 * np.pi * F)
    assert factor(effects.HighPass(2e5))[0] == pytest.approx(circuit)


def test_a_resonance_is_two_rlc_circuits():
    centre, bandwidth = 2 * np.pi * 1e6, 0.7
    _, circuit = signal.freqs([bandwidth * centre, 0], [1, bandwidth * centre, centre**2], 2 * np.pi * F)
    assert factor(effects.Resonance(1e6, bandwidth * (2**0.5 - 1) ** 0.5))[0] == pytest.approx(circuit**2)


def test_a_wide_element_has_a_sinc_and_a_cosine_for_its_directivity():
    sine, cosine = (RAYS / DISTANCES).T[:, :, None]
    exact = cosine * np.sinc(1.5e-3 * sine * F / SPEED)
    assert exact.min() < 0.5 and abs(factor(effects.ElementWidth(1.5e-3)) - exact).max() < 0.1


def test_along_a_straight_array_the_width_is_an_average_over_the_image():
    """The sound of a corner's node, whose average reaches beyond the grid; and the dot test."""
    sine, cosine = (RAYS / DISTANCES).T[:, :, None]
    grid, rng = Grid((3, 3), np.full(2, 1e-4), (GRID.origin + GRID.end) / 2), np.random.default_rng(0)
    ideal, point = Scanner(LINE, SPEED), np.eye(1, 9)
    wide = ideal.having(effects.ElementWidth(1.5e-3))
    assert wide.rays(grid, WINDOW.frequencies[-1]).points.shape[1] == 1
    with_it, without = (
        AcousticOperator(one, grid, WINDOW, get_backend("cpu"), dtype="float64") for one in (wide, ideal)
    )
    found = (heard := with_it(point))[0, :, BAND] / without(point)[0, :, BAND]
    assert abs(found - cosine * np.sinc(1.5e-3 * sine * F / SPEED)).max() < 0.1
    weights = rng.standard_normal(heard.shape) + 1j * rng.standard_normal(heard.shape)
    assert np.vdot(weights, heard).real == pytest.approx(with_it.adjoint(weights)[0, 0], rel=1e-9)


def test_a_tall_element_hears_a_thin_sheet_by_fresnels_integrals():
    height, focus, distance = 0.015, 0.025, 0.04
    end = height / 2 * np.sqrt(2 * F / SPEED * (1 / focus - 1 / distance))
    sine, cosine = special.fresnel(end)
    found = effects.ElementHeight(height, focus, distance, 0.0).spectrum(F)
    assert found == pytest.approx((cosine + 1j * sine) / end, abs=0.01)


def test_a_flat_point_hears_a_gaussian_beam_by_its_integral():
    z, distance, beam = np.linspace(-0.03, 0.03, 20001), 0.04, 0.004
    light = np.exp(-(z**2) / (2 * beam**2))
    exact = np.exp(-1j * np.pi * F[:, None] / SPEED * z**2 / distance) @ light / light.sum()
    assert effects.ElementHeight(1e-6, np.inf, distance, beam).spectrum(F) == pytest.approx(exact, abs=1e-3)


def test_a_late_record_has_its_sound_earlier():
    assert abs(factor(effects.Delay(1e-6)) - np.exp(2j * np.pi * F * 1e-6)).max() < 0.02


def test_a_slower_medium_delays_the_sound_by_its_path():
    layer = Grid((60, 60), np.full(2, 2e-4), np.array([-0.003, 0.0221]))
    tissue = np.broadcast_to(np.arange(60) >= 20, (60, 60))  # from y = 26 mm
    later = DISTANCES * 0.026 / 0.03 * (1 / 1450 - 1 / SPEED)
    found = factor(effects.Coupling.around(tissue, layer, LINE, 1450.0))
    assert abs(found - np.exp(-2j * np.pi * F * later)).max() < 0.1


def test_gains_a_phase_and_a_measured_pulse():
    assert factor(effects.Gains(np.arange(-2.0, 3)))[:, 3] == pytest.approx(np.arange(-2, 3))
    assert factor(effects.Phase(0.5)) == pytest.approx(np.cos(0.5) + 1j * np.sin(0.5))
    two_samples_late = effects.TabulatedResponse.of_pulse(np.eye(1, 41, 22)[0], RATE)
    assert factor(two_samples_late)[0] == pytest.approx(np.exp(-4j * np.pi * F / RATE), abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "method", "mistake", "test"),
    [
        (effects.Attenuation, "spectrum", lambda right, *a: 1 / right(*a), test_attenuation_takes_its_decibels),
        (effects.HighPass, "spectrum", lambda right, *a: right(*a).conj(), test_a_high_pass_is_an_rc_circuit),
        (
            effects.ElementWidth,
            "bend",
            lambda right, _, rays: right(effects.ElementWidth(0.0), rays),
            test_a_wide_element_has_a_sinc_and_a_cosine_for_its_directivity,
        ),
    ],
    ids=["attenuation that amplifies", "a reversed high-pass", "no width"],
)
def test_a_planted_mistake_is_caught(monkeypatch, kind, method, mistake, test):
    right = getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *arguments: mistake(right, *arguments))
    with pytest.raises(AssertionError):
        test()


def test_an_effect_that_is_not_listed_is_refused():
    with pytest.raises(TypeError, match="not listed"):
        Scanner(LINE, SPEED).having(type("Echo", (effects.Effect,), {})())


def stated(ndim, **keys):
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((12, ndim))
    detectors = 2 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    grid = {"grid": 41, "spacing": [0.015] * ndim, "origin": [-0.3] * ndim}
    return qpat.Signals(rng.standard_normal((12, 800)), detectors, RATE, SPEED, **grid, **keys)


@pytest.mark.parametrize("delay", [0.0, 12.5e-6])
def test_the_public_operator_gives_a_gaussian_balls_exact_wave(delay):
    order = np.roll(np.arange(12), 5)
    signals, centre, sd = stated(3, delay=delay, channel_order=order), np.array([0.02, -0.03, 0.01]), 0.05
    nodes = -0.3 + 0.015 * np.argwhere(np.ones(signals.grid))
    traces = qpat.acoustic_operator(signals) @ np.exp(-((nodes - centre) ** 2).sum(axis=1) / (2 * sd**2))
    distance = np.linalg.norm(signals.detectors[order] - centre, axis=1)[:, None]
    ahead = distance - 100 * SPEED * (delay + np.arange(800) / RATE)
    exact = (ahead / (2 * distance) * np.exp(-(ahead**2) / (2 * sd**2))).reshape(-1)
    assert np.linalg.norm(traces - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_public_operator_passes_a_dot_test(ndim):
    keys = {"element_width": 0.05, "centre_frequency": 3e6, "attenuation": 0.5, "coupling_speed": 1450, "delay": 1e-6}
    operator, rng = qpat.acoustic_operator(stated(ndim, **keys)), np.random.default_rng(1)
    traces, image = map(rng.standard_normal, operator.shape)
    assert traces @ (operator @ image) == pytest.approx((operator.T @ traces) @ image, rel=1e-10, abs=0)


def test_the_public_operator_names_what_it_lacks():
    with pytest.raises(qpat.InputError, match="state origin"):
        qpat.acoustic_operator(replace(stated(2), origin=None))


def test_a_rough_image_takes_few_of_an_arcs_detectors_and_no_dead_one():
    arc, line = (positions_of_shape(words, 256, 0.01) for words in ("arc,radius=4,angle=125", "line,pitch=0.03"))
    is_live = np.arange(256) % 4 > 0
    chosen = enough_for(arc, is_live, (129, 96))
    assert len(chosen) == 64 and is_live[chosen].all()
    assert enough_for(arc, is_live, (400, 300)) is None and enough_for(line, is_live, (129, 96)) is None
