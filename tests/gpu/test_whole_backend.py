"""Whole reconstructions through the real GPU backend, on the strict stand-in."""

import re
import sys
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.backend.gpu import launcher as gpu_launcher
from qpat_gpu.cli.main import main
from qpat_gpu.selfcheck import report, timings
from qpat_gpu.solvers import conjugate_gradients
from qpat_gpu.tissue.sqh import hamiltonian
from tests.gpu import stand_in
from tests.gpu.name_check import refused_by_cupy
from tests.gpu.strict_array import counts
from tests.support import (
    LIGHT_SETUPS,
    RECONSTRUCTIONS,
    assert_light_derivatives,
    assert_matches_cpu,
    light_problem,
    need,
    scan,
    small_lab,
    small_signals,
    tumour_frame,
    with_the_gpus_multigrid,
)

MOST_WAITS = {"auto": 120, "sqh": 90, "fixed-point": 15}  # per step; a step of auto is some 30 solves


@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_reconstructions_match_the_cpu_and_use_only_what_cupy_has(cupy, name):
    assert_matches_cpu(*RECONSTRUCTIONS[name]())
    assert counts["launches"] > 0
    get_backend("gpu").describe()
    get_backend("gpu").synchronise()
    assert refused_by_cupy() == []


def test_a_later_frame_matches_the_cpu_and_uses_only_what_cupy_has(cupy):
    frames = [tumour_frame(level, blood=0.6, nodes=25) for level in (0.9, 0.4)]
    with with_the_gpus_multigrid():
        _, on_cpu = qpat.reconstruct_series(frames, solver="multigrid", max_iterations=3)
        _, on_gpu = qpat.reconstruct_series(frames, backend="gpu", max_iterations=3)
    assert qpat.percent_error(on_gpu.absorption, on_cpu.absorption) < 0.01 and on_gpu.choices["backend"] == "gpu"
    assert "light of its series" in on_gpu.stop_reason
    assert refused_by_cupy() == []


def test_a_calibration_matches_the_cpu_and_uses_only_what_cupy_has(cupy):
    on_cpu, on_gpu = (qpat.calibrate(small_lab().phantom.measurement, backend) for backend in ("cpu", "gpu"))
    assert on_gpu.gain * on_gpu.colour == pytest.approx(on_cpu.gain * on_cpu.colour, rel=1e-5)
    assert counts["launches"] > 0 and refused_by_cupy() == []


@pytest.mark.parametrize("setup", LIGHT_SETUPS)
def test_the_lights_operator_passes_the_taylor_and_the_dot_test(cupy, setup):
    assert_light_derivatives(setup, "gpu")
    assert counts["launches"] > 0 and refused_by_cupy() == []


def test_pytorch_gets_the_cpus_gradients_through_the_light_and_the_sound(cupy):
    need(find_spec("torch"), "PyTorch")
    import torch

    given, absorption, _ = light_problem("robin")
    gradients = []
    for backend in ("cpu", "gpu"):
        light, sound = qpat.light_operator(given, backend), qpat.acoustic_operator(small_signals(), backend)
        maps = torch.tensor(absorption, requires_grad=True)
        (qpat.as_torch(sound)(qpat.as_torch(light)(maps, 0.03)) ** 2).sum().backward()
        gradients.append(maps.grad.numpy())
    assert gradients[1] == pytest.approx(gradients[0], rel=1e-6) and refused_by_cupy() == []


def test_a_given_fluence_matches_the_cpu_and_uses_only_what_cupy_has(cupy):
    frame = tumour_frame(0.6, nodes=25)
    assert_matches_cpu(replace(frame, fluence=np.ones(frame.pressure.shape)), {})
    assert refused_by_cupy() == []


def test_photons_match_the_cpu_and_use_only_what_cupy_has(cupy):
    mask = np.hypot(*np.indices((13, 13, 5))[:2] - 6) < 5.5
    options = {"mask": mask, "boundary": "robin", "transport": "monte-carlo", "photons": 3000, "anisotropy": 0.5}
    on_cpu, on_gpu = (qpat.solve_fluence(0.5, 0.05, "all", 0.1, backend=name, **options) for name in ("cpu", "gpu"))
    # The two round differently, which turns a few paths.
    assert qpat.percent_error(on_gpu, on_cpu) < 2 and counts["launches"] > 0
    assert refused_by_cupy() == []


def test_the_name_check_catches_planted_mistakes(cupy):
    cupy.geomspace(1, 2, 3)
    cupy.ones(3).sum(where=True)
    cupy.sum(cupy.ones(3), initial=0)
    cupy.exp(cupy.ones(3), where=True)
    refused = sorted(line.partition("[")[0] for line in refused_by_cupy())
    assert set(refused) == {"cupy.exp", "cupy.geomspace", "cupy.ndarray.sum", "cupy.sum"}


def test_the_stand_in_refuses_what_a_card_would(cupy):
    array = cupy.ones(4)
    mistakes = [
        lambda: array + np.ones(4),
        lambda: np.ones(4) * array,
        lambda: np.asarray(array),
        lambda: cupy.maximum(array, np.ones(4)),
        lambda: cupy.stack([1.0, 2.0]),
        lambda: array[np.arange(2)],
        lambda: array[cupy.arange(5)],
        lambda: array.__setitem__(cupy.zeros(2, int), 1.0),
    ]
    for mistake in mistakes:
        with pytest.raises((TypeError, IndexError)):
            mistake()


def test_the_launcher_refuses_wrong_arguments(cupy):
    kernels, field = get_backend("gpu").kernels, cupy.ones((2, 6))
    for other, message in ((field[:, ::2], "contiguous"), (field.astype("f4"), "float64"), (np.ones((2, 6)), "device")):
        with pytest.raises(TypeError, match=message):
            kernels.redirect(cupy.ones(2), field, other)


def solve_traffic():
    counts.clear()
    qpat.solve_fluence(0.1, 0.01, np.ones((2, 65, 61)), 0.03, backend="gpu")
    return counts.copy()


def assert_solve_within_budget(traffic):
    assert traffic["downloads"] == 1
    assert traffic["uploads"] <= 8
    assert traffic["waits"] <= 8


def test_a_solve_stays_within_its_budget(cupy):
    assert_solve_within_budget(solve_traffic())


def test_the_budget_catches_a_wait_in_every_iteration(cupy, monkeypatch):
    monkeypatch.setattr(get_backend("gpu"), "check_interval", 1)
    with pytest.raises(AssertionError):
        assert_solve_within_budget(solve_traffic())


@pytest.mark.parametrize(
    ("method", "settings"), [("auto", {}), ("auto", {"shape": "nodes"}), ("sqh", {}), ("fixed-point", {})]
)
def test_data_go_up_once_and_results_come_down_once(cupy, method, settings):
    measurement = scan("paper1", 40).measurement
    result = qpat.reconstruct(measurement, method, "gpu", max_iterations=2, **settings)
    field = 8 * result.mask.size
    returned = sum(v.nbytes for v in vars(result).values() if isinstance(v, np.ndarray) and v is not result.pressure)
    assert counts["uploaded_bytes"] <= measurement.pressure.nbytes + 2 * field
    assert counts["downloaded_bytes"] <= returned + field / 4 + 12 * 8 * len(measurement.geometry.surface)
    assert counts["waits"] <= MOST_WAITS[method] * (result.iterations + 1)


def test_cupy_arrays_are_taken_as_input(cupy):
    given = scan("disk", 24).measurement
    arrays = {name: cupy.asarray(getattr(given, name)) for name in ("pressure", "illumination", "mask")}
    on_device = replace(given, **arrays, grueneisen=cupy.asarray(np.full(given.grid, 0.2)))
    assert np.array_equal(on_device.pressure, given.pressure)
    result = qpat.reconstruct(on_device, "sqh", "gpu", max_iterations=1, initial_absorption=cupy.full(given.grid, 0.01))
    assert isinstance(result.absorption, np.ndarray)
    fluence = qpat.solve_fluence(
        cupy.ones(given.grid), 0.3, arrays["illumination"], 1, mask=arrays["mask"], backend="gpu"
    )
    assert np.allclose(fluence, qpat.solve_fluence(1, 0.3, given.illumination, 1, mask=given.mask))


def test_a_checkpoint_moves_between_backends(cupy, tmp_path):
    measurement, path = scan("paper1", 24).measurement, tmp_path / "checkpoint"
    qpat.reconstruct(measurement, backend="cpu", max_iterations=1, shape="nodes", checkpoint=path, checkpoint_seconds=0)
    options = {"max_iterations": 2, "shape": "nodes", "checkpoint": path, "checkpoint_seconds": 0, "resume": True}
    assert qpat.reconstruct(measurement, backend="gpu", **options).iterations == 2


def test_tensor_chunks_follow_free_device_memory(monkeypatch, library):
    cupy, sizes = stand_in.install(monkeypatch, library, free_bytes=640_000), []
    plain = hamiltonian._without_cost
    monkeypatch.setattr(hamiltonian, "_without_cost", lambda *a: sizes.append((cost := plain(*a)).nbytes) or cost)
    paper, candidates = hamiltonian.PaperCost(*[1.0] * 5), cupy.linspace(0.1, 1, 10)
    hamiltonian.tensor_search(paper, 1.0, candidates, candidates, cupy.ones((5, 1000)))
    assert max(sizes) == 640_000 // 8


def test_a_failed_solve_is_loud_on_the_gpu_too(cupy, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(qpat.ConvergenceError):
        solve_traffic()


def failing(error):
    def fail(*_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [("no cupy", "cuda12"), ("no driver", "nvidia-smi"), ("no nvrtc", "NVRTC"), ("no card 3", "from 0 to 0"),
     ("little memory", "GB is free"), ("out of memory", "--backend cpu")],
)  # fmt: skip
def test_an_unusable_gpu_exits_with_the_remedy(monkeypatch, library, tmp_path, capsys, fault, remedy):
    build = failing(OSError("libnvrtc.so.12: cannot open shared object file")) if fault == "no nvrtc" else library
    runtime = {"getDeviceCount": failing(RuntimeError("cudaErrorInsufficientDriver"))} if fault == "no driver" else {}
    cupy = stand_in.install(monkeypatch, build, 1e4 if fault == "little memory" else 8e9, **runtime)
    if fault == "no cupy":
        monkeypatch.setitem(sys.modules, "cupy", None)
    if fault == "out of memory":
        cupy.zeros = failing(stand_in.OutOfMemoryError("Out of memory allocating 1,024 bytes"))
    qpat.save_measurement(scan("paper1", 24).measurement, tmp_path / "in.npz")
    words = ["reconstruct", tmp_path / "in.npz", "--out", tmp_path / "r.npz", "--backend", "gpu"]
    assert main([*map(str, words), "--device", "3" if fault == "no card 3" else "0"]) == 2
    assert remedy in capsys.readouterr().err
    assert not (tmp_path / "r.npz").exists()


def test_check_names_the_card_and_can_fail(cupy, monkeypatch, capsys):
    monkeypatch.setattr(report, "SHAPES", ((9, 7), (5, 4, 3)))
    monkeypatch.setattr(report, "CELLS", 40)
    monkeypatch.setattr(report, "simulate", lambda _, cells, noise: scan("paper1", cells, noise))
    monkeypatch.setattr(timings, "TASKS", {"A small gel": lambda: scan("rods", 24).measurement})
    assert main(["check", "--backend", "gpu"]) == 0
    assert "Stand-in, sm_80" in (text := capsys.readouterr().out) and "from the CPU" in text
    assert re.search(r"^\| A small gel( \| [\d.]+){4} \|$", text, re.MULTILINE)
    monkeypatch.setattr(get_backend("gpu").kernels, "search", lambda *_: None)
    assert main(["check", "--backend", "gpu"]) == 1
    assert "FAIL  search" in capsys.readouterr().out


def test_each_timed_task_of_the_check_can_be_simulated():
    assert all(isinstance(task(), qpat.Measurement | qpat.Signals) for task in timings.TASKS.values())


def test_the_match_with_the_cpu_catches_a_planted_mistake(monkeypatch, library):
    wrong = gpu_launcher.cuda_source().replace("out[i] = best_mu;", "out[i] = mu_now;")
    monkeypatch.setattr(gpu_launcher, "cuda_source", lambda: wrong)
    stand_in.install(monkeypatch, library)
    with pytest.raises(AssertionError, match="absorption"):
        assert_matches_cpu(scan("paper2", 20).measurement, {"method": "sqh", "start": "flat", "max_iterations": 2})
