import os

# Parallel test workers would fight over the cores. Two Numba threads still exercise the threaded kernels.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NUMBA_NUM_THREADS", "2")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

import qpat_gpu as qpat  # noqa: E402
from qpat_gpu.backend import get_backend  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--releases", action="store_true", help="also run each release's README and tutorial")


@pytest.fixture(scope="session")
def real_gpu():
    try:
        return get_backend("gpu")
    except qpat.BackendError:
        pytest.skip("needs a real GPU")


@pytest.fixture(scope="session", params=["cpu", "gpu"])
def backend(request):
    """The numerical tests run on each backend that this machine has."""
    return get_backend("cpu") if request.param == "cpu" else request.getfixturevalue("real_gpu")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
