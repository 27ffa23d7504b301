"""The simulator's own physics, against closed forms; and that its bodies vary what the priors assume."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.phantoms import sound
from qpat_gpu.phantoms.bodies.body import Part
from qpat_gpu.phantoms.body_scans import scan_body
from qpat_gpu.phantoms.catalogue import SUBJECTS, draw_subject
from qpat_gpu.phantoms.echoes import IMPEDANCE_PER_SPEED, with_echoes
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.phantoms.shapes import smooth_field
from tests.support import plain_subject

AXES = [np.linspace(-0.6, 0.6, 241)] * 2
X, Y = np.meshgrid(*AXES, indexing="ij")
TIMES = np.arange(2000) / 40e6


def heard(x=0.0, z=0.0, speeds=0 * X, radius=0.03, **element):
    """A Gaussian ball, by an element at (0, -3) that faces it."""
    across = sound.ACROSS_STEP * np.arange(250)
    profile = sum(np.exp(-((across - side * z) ** 2) / (2 * radius**2)) for side in (1, -1)) / 2
    ball = np.exp(-((X - x) ** 2 + Y**2) / (2 * radius**2))
    probe = sound.Probe(
        np.array([[0.0, -3]]), 40e6, lambda f: np.exp(-((f / 6e6) ** 8)), np.array([[0.0, 1]]), **element
    )
    return sound.listen(sound.Emission(ball[None, None], AXES, profile[None]), probe, 1500, speeds)[0, 0]


def n_wave(distance, samples, radius=0.03):
    ahead = distance - 1.5e5 * TIMES[:samples]
    return ahead * np.exp(-(ahead**2) / (2 * radius**2)) / distance


def test_a_ball_gives_its_n_wave_from_wherever_it_lies():
    """It falls as one over the distance, times the cosine of its angle within the plane."""
    places = [(0.0, 0.0), (0.4, 0.0), (0.0, 0.7)]
    signals = [heard(x, z) for x, z in places]
    expected = [n_wave(np.sqrt(9 + x**2 + z**2), len(one)) for (x, z), one in zip(places, signals)]
    expected[1] *= 3 / np.hypot(3, 0.4)
    scale = signals[0].max() / expected[0].max()
    assert max(qpat.percent_error(found, scale * right) for found, right in zip(signals, expected)) < 1.5


def test_a_focused_element_hears_its_focus_whole_and_little_beside_it():
    point, focused = heard(), heard(height=1.2, focus=3.0)
    assert qpat.percent_error(focused, point) < 3
    assert heard(height=1.2).max() < 0.9 * point.max()
    assert heard(z=0.5, height=1.2, focus=3.0).max() < 0.25 * point.max()


def test_a_fast_layer_brings_the_sound_early_and_attenuates_it():
    clear, through = heard(), heard(speeds=np.where(abs(Y + 0.35) < 0.2, 1650.0, 0))
    frequencies = np.fft.rfftfreq(len(clear), 1 / 40e6)
    band = (frequencies > 5e5) & (frequencies < 1.5e6)
    ratio = np.fft.rfft(through)[band] / np.fft.rfft(clear)[band]
    early = np.angle(ratio) / (2 * np.pi * frequencies[band])
    assert early == pytest.approx(0.4 / 150e3 - 0.4 / 165e3, rel=0.04)
    assert -20 * np.log10(abs(ratio)) == pytest.approx(0.5 * 0.4 * frequencies[band] / 1e6, rel=0.15)


def test_a_boundary_echoes_the_skin_at_twice_its_depth():
    limb = draw_subject("wrist", np.random.default_rng(0)).body
    skin, flesh = limb.parts[-1].tissue._replace(speed=1500), limb.parts[0].tissue
    parts = [
        Part(lambda p: p[1] > 0, flesh._replace(speed=1650)),
        Part(lambda p: p[1] < 0.3, flesh._replace(speed=1500)),
        Part(lambda p: p[1] < 0.01, skin),
    ]
    limb, y = replace(limb, parts=tuple(parts)), np.arange(-0.0975, 1, 0.005)
    cut = limb.cut([np.arange(3.0), y, np.zeros(1)])
    pressure = 1.0 * (limb.melanin(cut) > 0)[None]
    echo = (with_echoes(pressure, limb, cut._replace(blood_texture=0), 0.005) - pressure)[0, 1, :, 0]
    assert echo @ y / echo.sum() == pytest.approx(0.6, abs=0.01)
    assert echo.sum() / pressure[0, 1].sum() == pytest.approx(IMPEDANCE_PER_SPEED * np.log(1.1) / 2, rel=0.01)


def test_a_smooth_field_has_unit_variance_on_any_grid():
    field, axes = smooth_field(np.random.default_rng(0), 0.1, 3, 96), [np.linspace(0, 4, n) for n in (41, 31, 21)]
    sparse, full = (field(np.meshgrid(*axes, indexing="ij", sparse=is_sparse)) for is_sparse in (True, False))
    assert np.array_equal(sparse, full) and full.std() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("kind", SUBJECTS)
def test_every_target_of_every_draw_is_in_the_image(kind):
    for seed in range(12):
        body = draw_subject(kind, np.random.default_rng(seed)).body
        axes = [np.arange(-half, half, 0.04) for half in body.crop or body.half_sides]
        sizes = np.bincount(body.targets(body.cut([*axes, np.zeros(1)][:3])).ravel())[1:]
        assert len(sizes) == sum(part.name is not None for part in body.parts) and sizes.min() >= 3


def test_the_bodies_vary_what_the_priors_assume():
    bodies = [draw_subject("forearm", np.random.default_rng(seed)).body for seed in range(40)]
    assert np.ptp([body.haemoglobin for body in bodies]) > 0.3 and np.ptp([body.toward_cope for body in bodies]) > 0.8
    melanin = [body.parts[-1].tissue.melanin for body in bodies]
    assert max(melanin) > 8 * min(melanin)


@pytest.mark.parametrize(("kind", "cells"), [("rods", 36), ("trunk", 16), ("disk", 24)])
def test_the_two_transports_light_one_body_alike(kind, cells):
    phantom = kind if kind == "disk" else plain_subject(kind, 1)
    quiet = {"cells": cells, "noise": 0, "additive_noise": 0}
    diffused = qpat.simulate(phantom, **quiet)
    followed = qpat.simulate(phantom, **quiet, transport="monte-carlo", photons=100_000)
    assert np.array_equal(diffused.truth["absorption"], followed.truth["absorption"])
    first, second = (scan.measurement.pressure[..., scan.truth["mask"]] for scan in (diffused, followed))
    assert qpat.percent_error(second * (1 if kind == "disk" else first.sum() / second.sum()), first) < 20


def test_states_on_shared_paths_differ_only_by_their_change():
    rng = np.random.default_rng(0)
    mouse = draw_subject("mouse", rng)
    darker = mouse.body.changed(lambda tissue: tissue._replace(blood=1.02 * tissue.blood), ["spleen"])
    request = Request(cells=30, additive_noise=0, transport="monte-carlo", photons=50_000)
    before, after = scan_body(mouse, request, rng, [darker])
    ratios = np.divide(*(target_medians(s.measurement.pressure[3, 0], s.truth["targets"]) for s in (after, before)))
    assert 1.008 < ratios[2] < 1.02 and np.delete(ratios, 2) == pytest.approx(1, abs=0.005)
