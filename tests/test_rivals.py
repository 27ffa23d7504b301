"""An image that explains little of its signals is not accepted. Lengths are in mm, and times in µs."""

import numpy as np
import pytest
from scipy import ndimage, special

import qpat_gpu as qpat

SOURCES = np.array([[-5.0, 9], [1, 14], [6, 11]])


def heard_in_2d(detectors, sources, times, speed, width=0.3):
    """The exact wave of Gaussian sources in a plane."""
    wavenumbers = np.linspace(0, 5 / width, 900)
    distances = np.linalg.norm(detectors[:, None] - sources, axis=2)
    spectra = special.j0(distances[..., None] * wavenumbers).sum(axis=1) * np.exp(-((wavenumbers * width) ** 2) / 2)
    return wavenumbers * spectra @ np.cos(np.outer(wavenumbers, speed * times))


def assert_in_place(image, sources):
    smooth = ndimage.gaussian_filter(image.images[0, 0], 1)
    places = np.moveaxis(np.indices(smooth.shape), 0, -1) * image.spacing + image.origin
    distances = np.linalg.norm(places[..., None, :] - sources, axis=-1)
    assert min(smooth[distances[..., k] < 0.4].max() for k in range(len(sources))) > 0.3 * smooth.max()
    assert smooth[distances.min(axis=-1) > 1.5].max() < 0.5 * smooth.max()
    assert image.image_losses.slow_error**2 < 0.05


def ring(count):
    turns = 2 * np.pi * np.arange(count) / count
    return 12 * np.c_[np.cos(turns), np.sin(turns)]


@pytest.mark.parametrize("megahertz", [30, 12])
def test_a_line_that_only_lies_like_a_probe_must_earn_its_band(megahertz):
    line = np.c_[0.3 * (np.arange(128) - 63.5), np.zeros(128)]
    traces = heard_in_2d(line, SOURCES, np.arange(26 * megahertz) / megahertz, 1.54)
    known = {"sampling_rate": 1e6 * megahertz, "speed_of_sound": 1540, "length_unit": "mm"}
    guessed = qpat.form_image(qpat.Signals(traces, line, **known))
    assert_in_place(guessed, SOURCES)
    assert "A first image left" in " ".join(guessed.notes) and guessed.image_losses.lost_length == 0

    named = qpat.form_image(qpat.Signals(traces, "l11-5v", **known))
    assert 0.6 < named.image_losses.slow_error**2 <= 1 and "explains only" in " ".join(named._provenance.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_under_a_line_a_slice_does_not_imitate_a_long_object_by_a_haze(seed):
    rng = np.random.default_rng(seed)
    line = np.c_[rng.uniform(0.22, 0.28) * (np.arange(120) - 59.5), np.zeros(120)]
    sources = SOURCES + rng.uniform(-1, 1, (3, 2))
    traces = heard_in_2d(line, sources, np.arange(800) / 30, 1.54, width=0.25)
    image = qpat.form_image(qpat.Signals(traces, line, 30e6, 1540, length_unit="mm"))
    assert "long across the slice" in " ".join(image.notes)


def image_of_ring(speed, seed):
    sources = np.random.default_rng(seed).uniform(-3.5, 3.5, (3, 2))
    traces = heard_in_2d(ring(64), sources, np.arange(400) / 25, speed / 1e3)
    return qpat.form_image(qpat.Signals(traces, ring(64), 25e6, length_unit="mm")), sources


@pytest.mark.parametrize("seed", range(3))
def test_a_long_object_is_not_taken_for_a_band(seed):
    image, sources = image_of_ring(1510, seed)
    assert_in_place(image, sources)
    assert image.speed_of_sound == pytest.approx(1510, abs=3) and image.image_losses.lost_length == 0


@pytest.mark.parametrize("seed", range(3))
def test_a_speed_beyond_the_first_search_is_found_and_warned_of(seed):
    image, sources = image_of_ring(1725, seed)
    assert_in_place(image, sources)
    assert image.speed_of_sound == pytest.approx(1725, abs=5) and "Check the" in image._provenance.warnings[0]


def test_signals_that_no_model_explains_are_always_warned_of():
    traces = heard_in_2d(ring(64), SOURCES / 2 - [0, 6], np.arange(400) / 25, 1.5)
    jumbled = [np.roll(trace, shift) for trace, shift in zip(traces, np.random.default_rng(0).integers(-90, 90, 64))]
    image = qpat.form_image(
        qpat.Signals(np.array(jumbled), ring(64), 25e6, 1500, length_unit="mm", grid=41, spacing=0.3)
    )
    assert "may not be there" in " ".join(image._provenance.warnings)
