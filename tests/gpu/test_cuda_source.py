"""The .cu files: compiled by NVRTC for every card, and executed on the CPU under the sanitizers."""

import re
from functools import partial
from itertools import product

import pytest

from qpat_gpu.backend import get_backend, transport
from qpat_gpu.backend.gpu import kernels as gpu_kernels
from qpat_gpu.backend.gpu import launcher as gpu_launcher
from qpat_gpu.backend.gpu.launcher import OPTIONS, THREADS, cuda_source, instances, signatures
from qpat_gpu.selfcheck.kernels import KERNELS, TOLERANCES, KernelTrial
from qpat_gpu.selfcheck.photons import PHOTON_TOLERANCE, photon_error
from tests.gpu import stand_in
from tests.gpu.host_build import Sanitized, SanitizerReport
from tests.support import HAS_CUPY, need

CARDS = (60, 61, 70, 75, 80, 86, 89, 90, 100, 120)
SHARING_MEMORY = ("apply", "dot", "advance", "descend", "ascend")


def nvrtc_log(source, card, *options):
    need(HAS_CUPY, "CuPy (the extra cuda-checks)")
    from cupy_backends.cuda.libs import nvrtc

    if card < 75 and nvrtc.getVersion()[0] >= 13:
        pytest.skip("CUDA 13 does not compile for this card")
    program = nvrtc.createProgram(source, "qpat.cu", [], [])
    for name in instances(source):
        nvrtc.addNameExpression(program, name)
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch=sm_{card}", "--ptxas-options=-v", *options])
    except nvrtc.NVRTCError:
        raise SyntaxError(nvrtc.getProgramLog(program)) from None
    return nvrtc.getProgramLog(program)


def spilled_bytes(log):
    return [int(count) for count in re.findall(r"(\d+) bytes spill stores", log)]


@pytest.mark.parametrize("card", CARDS)
def test_nvrtc_compiles_every_kernel_without_spills(card):
    log = nvrtc_log(cuda_source(), card)
    assert spilled_bytes(log) == [0] * len(instances(cuda_source()))
    assert max(map(int, re.findall(r"Used (\d+) registers", log))) * THREADS <= 65536


def test_the_compile_check_sees_a_header_name_and_a_spill():
    with pytest.raises(SyntaxError, match="INFINITY"):
        nvrtc_log(cuda_source().replace("T best = 0,", "T best = INFINITY,"), 80)
    assert any(spilled_bytes(nvrtc_log(cuda_source(), 80, "--maxrregcount=16")))


def test_the_launcher_knows_every_kernel_and_the_block_size():
    assert len(signatures(cuda_source())) == cuda_source().count("__global__")
    assert f"#define THREADS {THREADS}\n" in cuda_source()


def open_with(monkeypatch, build, old="", new=""):
    """The GPU backend on a build of the source in which `old` is replaced."""
    source = cuda_source()
    assert old in source
    monkeypatch.setattr(gpu_launcher, "cuda_source", lambda: source.replace(old, new))
    stand_in.install(monkeypatch, build)
    return get_backend("gpu")


def assert_kernels_right(backend, names, shapes):
    for seed, (shape, dtype) in enumerate(shapes):
        for name in names:
            assert getattr(KernelTrial(backend, shape, dtype, seed=seed), name)() <= TOLERANCES[dtype], (name, shape)


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("most_blocks", [1024, 2])
def test_kernels_match_the_references(cupy, monkeypatch, dtype, most_blocks):
    monkeypatch.setattr(gpu_kernels, "MOST_BLOCKS", most_blocks)
    monkeypatch.setattr(gpu_kernels, "ONE_BLOCK_NODES", 1000)
    shapes = [(3, 3), (1, 7), (37, 23), (16, 16), (7, 5, 9), (2, 1, 3), (19, 11, 13), (101, 83)]
    assert_kernels_right(get_backend("gpu"), KERNELS, [(shape, dtype) for shape in shapes])


@pytest.mark.parametrize(("sanitizer", "names"), [("address", KERNELS), ("thread", SHARING_MEMORY)])
def test_kernels_are_clean_under_the_sanitizers(monkeypatch, build_folder, sanitizer, names):
    backend = open_with(monkeypatch, partial(Sanitized, sanitizer, build_folder))
    assert_kernels_right(backend, names, [((9, 7), "float32"), ((7, 5, 9), "float64")])
    monkeypatch.setattr(gpu_kernels, "ONE_BLOCK_NODES", 0)
    assert_kernels_right(backend, ["descend", "ascend", "dot"], [((18, 16), "float64")])


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "report"),
    [
        ("address", "if (i + stride < nodes) visit", "visit", "heap-buffer-overflow"),
        ("thread", "colour) {\n        __syncthreads();", "colour) {", "data race"),
    ],
)
def test_the_sanitizers_catch_planted_mistakes(monkeypatch, build_folder, sanitizer, old, new, report):
    backend = open_with(monkeypatch, partial(Sanitized, sanitizer, build_folder), old, new)
    with pytest.raises(SanitizerReport, match=report):
        assert_kernels_right(backend, ["descend", "apply"], [((18, 16), "float64")])


def test_the_references_catch_a_planted_mistake(monkeypatch, library):
    backend = open_with(monkeypatch, library, "visit(weights[i - stride], ", "visit(weights[i], ")
    assert KernelTrial(backend, (9, 7), "float64").apply() > 0.01


@pytest.mark.parametrize("name", ["MOST_WAVELENGTHS", "FULL_WEIGHT", "FAINT", "SPARED", "HALVINGS"])
def test_both_photon_kernels_have_the_same_constants(name):
    assert float(re.search(rf"#define {name} ([\d.]+)", cuda_source())[1]) == getattr(transport, name)


@pytest.mark.parametrize("photons_per_launch", [2**21, 17])
def test_photons_take_the_references_paths(cupy, monkeypatch, photons_per_launch):
    monkeypatch.setattr(gpu_kernels, "PHOTONS_PER_LAUNCH", photons_per_launch)
    for seed, (shape, wavelengths) in enumerate(product([(9, 7), (7, 5, 9), (2, 3, 2)], [1, 3, 16])):
        assert photon_error(get_backend("gpu"), shape, wavelengths, seed) <= PHOTON_TOLERANCE, (shape, wavelengths)


def test_a_thread_follows_one_photon_after_another(monkeypatch, library):
    backend = open_with(monkeypatch, library)
    monkeypatch.setattr(gpu_kernels, "MOST_BLOCKS", 1)
    assert photon_error(backend, (7, 5, 9), photons=THREADS + 30) <= PHOTON_TOLERANCE


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_photons_are_clean_under_the_sanitizers(monkeypatch, build_folder, sanitizer):
    backend = open_with(monkeypatch, partial(Sanitized, sanitizer, build_folder))
    assert photon_error(backend, (7, 5, 9)) <= PHOTON_TOLERANCE


def test_a_tally_that_is_not_atomic_is_caught(monkeypatch, build_folder):
    build = partial(Sanitized, "thread", build_folder)
    backend = open_with(monkeypatch, build, "atomicAdd((Bits*)total, ", "*total += (")
    with pytest.raises(SanitizerReport, match="data race"):
        photon_error(backend, (7, 5, 9))


def test_the_photons_reference_catches_a_planted_mistake(monkeypatch, library):
    backend = open_with(monkeypatch, library, "here[2 * leader + 1]", "here[1]")
    assert photon_error(backend, (7, 5, 9)) > 0.01
