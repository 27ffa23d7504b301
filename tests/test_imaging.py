"""From signals to an image: positions, what a recording does not state, and bad input."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.cli.main import main
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.recording import clean
from qpat_gpu.imaging.stated_scanner import stated_scanner
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.presets import positions_in_words
from tests.support import point_signals, recording, warned

FLAT = np.stack(np.meshgrid(*[np.linspace(-0.8, 0.8, 16)] * 2, [0.0]), -1).reshape(-1, 3)
ARRAYS = {
    "ring": positions_in_words("ring,radius=2", 96, 0.01) + [0, 1],
    "arc": positions_in_words("arc,radius=2,angle=140", 96, 0.01) + [0, 1],
    "line": positions_in_words("line,pitch=0.3mm", 96, 0.01),
    "plane": FLAT[:, [0, 2, 1]],
    "bowl": 2 * (bowl := FLAT[:, [0, 2, 1]] - [0, 0.6, 0]) / np.linalg.norm(bowl, axis=1, keepdims=True) + [0, 1, 0],
}


def on_a_grid(detectors, node, **keys):
    ndim = detectors.shape[1]
    grid = {
        "grid": (41, 29, 17)[:ndim],
        "spacing": np.array([0.02, 0.025, 0.03])[:ndim],
        "origin": (-0.3, 0.6, -0.2)[:ndim],
    }
    point = grid["origin"] + grid["spacing"] * node[:ndim]
    return qpat.Signals(point_signals(detectors, point, keys.get("delay", 0)), detectors, 40e6, 1500, **grid, **keys)


def peak(measurement):
    return np.unravel_index(measurement.pressure.argmax(), measurement.grid)


@pytest.mark.parametrize("method", ["model", "backprojection"])
@pytest.mark.parametrize("kind", ARRAYS)
def test_a_point_lands_on_its_node(backend, kind, method):
    node = (27, 9, 5)[: ARRAYS[kind].shape[1]]
    assert peak(qpat.form_image(on_a_grid(ARRAYS[kind], node), method, backend.name)) == node


def test_a_late_first_sample_is_allowed_for():
    assert peak(qpat.form_image(on_a_grid(ARRAYS["ring"], (8, 20), delay=3e-6))) == (8, 20)


def test_a_coupling_medium_of_another_speed():
    """A gel disk in heavy water. A shell of points shows its outline; each ray's time is exact for a straight path."""
    detectors, radius = positions_in_words("ring,radius=3", 128, 0.01), 0.8
    turn = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    points = np.r_[[[0.3, -0.2]], 0.98 * radius * np.c_[np.cos(turn), np.sin(turn)]]
    signals = 0
    for weight, point in zip([3.0] + [1.0] * len(turn), points):
        rays = detectors - point
        along = rays @ point / np.linalg.norm(rays, axis=1)
        in_water = np.linalg.norm(rays, axis=1) + along - np.sqrt(along**2 + radius**2 - point @ point)
        signals = signals + weight * point_signals(detectors, point, -0.01 * in_water[:, None] * (1 / 1400 - 1 / 1500))
    grid = {"grid": 101, "spacing": 0.02, "origin": (-1, -1), "coupling_speed": 1400}
    inner = qpat.form_image(qpat.Signals(signals, detectors, 40e6, 1500, **grid)).pressure[0]
    assert np.unravel_index(inner[30:70, 30:70].argmax(), (40, 40)) == (35, 10) and inner[65, 40] > 0.5 * inner.max()


def test_a_uniform_slab_behind_heavy_water_tells_no_speed(caplog):
    """Its one feature is a sheet, which is in focus at any speed."""
    detectors, signals = positions_in_words("arc,radius=2,angle=140", 96, 0.01) + [0, 0.5], 0
    for x, depth in product(np.arange(-1, 1, 0.03), np.arange(0.015, 0.5, 0.03)):
        rays = detectors - [x, depth]
        in_water = np.linalg.norm(rays, axis=1) * (1 + depth / rays[:, 1]).clip(0)
        sound = point_signals(detectors, [x, depth], -0.01 * in_water[:, None] * (1 / 1400 - 1 / 1500))
        signals = signals + np.exp(-depth / 0.15 - x**2 / 0.4) * sound
    notes = " ".join(qpat.form_image(qpat.Signals(signals, detectors, 40e6, coupling_speed=1400)).notes)
    assert float(re.search(r"(\d+) m/s", notes)[1]) == pytest.approx(1500, abs=50)
    assert "hardly tell one speed" in caplog.text


def target_error(image, simulation):
    ratios = np.divide(
        *(target_medians(m.pressure, simulation.truth["targets"]) for m in (image, simulation.measurement))
    )
    return np.abs(ratios / np.median(ratios) - 1).mean()


def test_a_worn_and_inverted_recording_needs_no_flags(backend):
    simulation = recording("rods", flawed=True)
    image = qpat.form_image(replace(simulation.signals, signals=-simulation.signals.signals), backend=backend.name)
    slower, faster = sorted(simulation.truth[name] for name in ("coupling_speed", "speed_of_sound"))
    assert slower - 1 < image.speed_of_sound < faster + 1
    assert target_error(image, simulation) < 0.1 and image.pressure.min() >= 0
    assert np.count_nonzero(image.mask != simulation.truth["mask"]) < 0.05 * image.mask.sum()
    for words in ("spike", "hear no sound", "gains", "inverted", "speed of sound"):
        assert any(words in note for note in image.notes), words


def test_the_grid_is_chosen_to_hold_the_sample():
    simulation = recording("rods", flawed=True)
    image = qpat.form_image(replace(simulation.signals, grid=None, origin=None, spacing=0.03))
    assert image.mask.sum() * 0.03**2 == pytest.approx(simulation.truth["mask"].sum() * 0.02**2, rel=0.1)
    assert not (image.mask[[0, -1]].any() or image.mask[:, [0, -1]].any())


def test_a_backprojection_stays_marked_in_its_file(tmp_path, capsys):
    qpat.save_measurement(on_a_grid(ARRAYS["ring"], (27, 9)), tmp_path / "s.mat")
    assert (
        main(
            [
                "image",
                str(tmp_path / "s.mat"),
                "--out",
                str(tmp_path / "i.nii"),
                "--method",
                "backprojection",
                "--speed-of-sound",
                "1500",
            ]
        )
        == 0
    )
    assert "do not quantify" in capsys.readouterr().err and (tmp_path / "i.png").exists()
    image = qpat.load(tmp_path / "i.nii")
    assert image.speed_of_sound == 1500 and image.origin == (-0.3, 0.6)
    assert warned(qpat.reconstruct(image, "fixed-point", max_iterations=0), "backprojection")


def test_a_bare_array_and_the_arrays_shape_in_words(tmp_path, capsys):
    np.save(tmp_path / "bare.npy", point_signals(ARRAYS["line"], np.array([0.2, 1.0])).T)
    words = [str(tmp_path / "bare.npy"), "--detectors", "line,pitch=0.3mm", "--sampling-rate", "40e6"]
    assert main(["inspect", *words, "--picture", str(tmp_path / "look.png")]) == 0
    assert "96 detectors" in capsys.readouterr().out and (tmp_path / "look.png").exists()
    words += ["--origin", "-2mm", "5mm", "--grid", "30", "40", "--spacing", "0.2mm", "--speed-of-sound", "1500"]
    assert main(["image", *words, "--out", str(tmp_path / "i.npz")]) == 0
    assert peak(qpat.load(tmp_path / "i.npz")) == (20, 25)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"detectors": ARRAYS["ring"][:90]}, "There are 90 detectors"),
        ({"sampling_rate": None}, "--sampling-rate"),
        ({"sampling_rate": 40}, "must be in Hz"),
        ({"detectors": ARRAYS["ring"] / 100}, "unit is wrong"),
        ({"detectors": ARRAYS["ring"] * 10}, "unit"),
        ({"origin": (20.0, 20.0)}, "No signal reaches"),
    ],
)
@pytest.mark.parametrize("command", ["image", "reconstruct"])
def test_unusable_signals_exit_with_2_and_the_cause(tmp_path, capsys, change, cause, command):
    keys = on_a_grid(ARRAYS["ring"], (27, 9)).arrays() | change
    np.savez(tmp_path / "s.npz", **{key: value for key, value in keys.items() if value is not None})
    assert main([command, str(tmp_path / "s.npz"), "--out", str(tmp_path / "out.npz")]) == 2
    assert cause in capsys.readouterr().err and [path.name for path in tmp_path.iterdir()] == ["s.npz"]


def test_a_scanner_of_ones_own_is_a_small_file(tmp_path):
    (tmp_path / "own.toml").write_text('shape = "line,pitch=0.3mm"\nsampling_rate = 40e6\nelement_height = "5mm"\n')
    signals = qpat.Signals(point_signals(ARRAYS["line"], np.array([0.2, 1.0])), str(tmp_path / "own.toml"))
    assert signals.element_height == 0.5 and signals.sampling_rate == 40e6
    assert np.allclose(signals.detectors, ARRAYS["line"])


def test_noise_alone_is_refused():
    with pytest.raises(qpat.InputError, match="only noise"):
        qpat.form_image(qpat.Signals(np.random.default_rng(0).normal(size=(96, 1200)), ARRAYS["ring"], 40e6))


def test_a_wrong_radius_and_a_wrong_order_are_named():
    given = recording("rods", flawed=True).signals
    free = replace(given, grid=None, origin=None, spacing=0.05)
    assert not qpat.form_image(free)._provenance.warnings
    shuffled = replace(free, channel_order=np.arange(len(given.detectors)).reshape(2, -1).T.ravel())
    assert "order" in " ".join(qpat.form_image(shuffled)._provenance.warnings)
    for factor in (1.15, 1.6):
        wider = replace(free, detectors=factor * given.detectors)
        assert "a radius of" in qpat.form_image(wider)._provenance.warnings[0]


@pytest.mark.parametrize("kind", ["ring", "line"])
def test_a_delay_that_is_not_stated_is_found(kind):
    signals = replace(on_a_grid(ARRAYS[kind], (27, 9), delay=2e-6), delay="auto")
    image = qpat.form_image(signals)
    found = next(float(note.split()[-2]) for note in image.notes if "delay was found" in note)
    assert found == pytest.approx(2, abs=0.1) and np.abs(np.subtract(peak(image), (27, 9))).max() <= 1


def test_an_array_that_is_read_backwards_is_named():
    angles = 4.5 * np.linspace(0, 1, 128) ** 1.2
    detectors = 2 * np.c_[np.cos(angles), np.sin(angles)]
    points = np.random.default_rng(0).uniform(-0.6, 0.6, (6, 2))
    signals = qpat.Signals(
        sum(point_signals(detectors, point) for point in points), detectors, 40e6, 1500, spacing=0.04
    )
    for order, is_named in ((1, False), (-1, True)):
        warnings = qpat.form_image(replace(signals, detectors=detectors[::order], delay=None))._provenance.warnings
        assert any("other direction" in warning for warning in warnings) == is_named


def test_a_focus_that_is_formed_only_where_it_is_judged_is_the_same_there():
    recording = clean(qpat.simulate("rods", 30, signals=True).signals)
    scanner = stated_scanner(recording.signals, recording.usable).scanner
    grid = Grid.covering(np.full(2, -0.012), np.full(2, 0.012), 6e-4)
    focus, judged = Listening(recording, get_backend("cpu")).focus(scanner, grid), np.zeros(grid.shape)
    judged[5:30, 12:] = 0.5
    whole = focus.image(scanner)
    assert focus.image(scanner, judged) == pytest.approx(whole * judged, abs=1e-3 * abs(whole).max())
    assert not focus.image(scanner, 0 * judged).any()
