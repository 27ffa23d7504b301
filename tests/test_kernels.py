"""Each kernel against its plain reference, on every backend that this machine has."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qpat_gpu.backend import to_host
from qpat_gpu.selfcheck.kernels import KERNELS, TOLERANCES, KernelTrial
from qpat_gpu.selfcheck.photons import PHOTON_TOLERANCE, photon_error
from qpat_gpu.tissue.sqh.costs import PaperCost
from qpat_gpu.tissue.sqh.hamiltonian import fused_search, hamiltonian, tensor_search
from tests.support import RECONSTRUCTIONS, assert_matches_cpu


@given(st.lists(st.integers(2, 12), min_size=2, max_size=3), st.integers(1, 3), st.integers(0, 7))
def test_kernels_on_any_small_grid(backend, shape, rows, seed):
    trial = KernelTrial(backend, tuple(shape), "float64", rows, seed)
    for name in KERNELS:
        assert getattr(trial, name)() <= TOLERANCES["float64"], name


@pytest.mark.parametrize("shape", [(211, 157), (37, 29, 31)])
def test_threaded_kernels_in_single_precision(backend, shape):
    trial = KernelTrial(backend, shape, "float32")
    for name in KERNELS:
        assert getattr(trial, name)() <= TOLERANCES["float32"], name


@given(st.lists(st.integers(2, 12), min_size=2, max_size=3), st.sampled_from([1, 2, 5, 16]), st.integers(0, 99))
def test_photons_take_the_references_paths(backend, shape, wavelengths, seed):
    assert photon_error(backend, tuple(shape), wavelengths, seed) <= PHOTON_TOLERANCE


def test_a_flock_takes_new_photons_as_its_own_end(backend):
    assert photon_error(backend, (7, 5, 9), photons=300) <= PHOTON_TOLERANCE


@given(st.integers(0, 10**6), st.floats(1e-3, 1e3), st.sampled_from([0.0, 20.0]))
def test_the_fused_search_never_ends_higher_than_the_tensor_search(backend, seed, penalty, prior_weight):
    rng, upload = np.random.default_rng(seed), backend.xp.asarray
    cost = PaperCost(0.2, 0.01, rng.uniform(0, 0.2), prior_weight, 1 / 300)
    absorptions, diffusions = np.r_[0.2, np.linspace(0.03, 1.2, 30)], np.linspace(0.002, 0.1, 25)
    terms = np.stack([rng.uniform(*limits, 300) for limits in ((0, 3), (-3, 1), (-1, 1), (0.03, 1.2), (0.002, 0.1))])
    fused = to_host(fused_search(cost, penalty, upload(absorptions), (0.002, 0.1), upload(terms)))
    tensor = to_host(tensor_search(cost, penalty, *map(upload, (absorptions, diffusions, terms))))
    by_fused, by_tensor, staying = (hamiltonian(cost, penalty, terms, *point) for point in (fused, tensor, terms[3:]))
    assert np.all(by_fused <= by_tensor + 1e-12) and np.all(by_tensor <= staying + 1e-12)
    exhaustive = hamiltonian(cost, penalty, terms[:, :, None, None], absorptions, diffusions[:, None]).min(axis=(1, 2))
    assert np.allclose(by_tensor, np.minimum(exhaustive, staying))
    assert fused[1].min() >= 0.002 and fused[1].max() <= 0.1


@pytest.mark.parametrize("name", RECONSTRUCTIONS)
def test_reconstructions_on_a_real_gpu_match_the_cpu(real_gpu, name):
    assert_matches_cpu(*RECONSTRUCTIONS[name]())
