from functools import cache, partial

import pytest

from qpat_gpu.backend import get_backend
from tests.gpu import stand_in
from tests.gpu.host_build import Library
from tests.gpu.strict_array import counts, used


@pytest.fixture(scope="session")
def build_folder(tmp_path_factory):
    """Shared by parallel test workers, so that each build is made once."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-") else base) / "cuda_builds"
    folder.mkdir(exist_ok=True)
    return folder


@pytest.fixture(scope="session")
def library(build_folder):
    build = cache(partial(Library, build_folder))
    return lambda source, names: build(source, tuple(names))


@pytest.fixture(autouse=True)
def kernel_cache(monkeypatch, build_folder):
    """So that the stand-in leaves no mark in the real CuPy's."""
    monkeypatch.setenv("CUPY_CACHE_DIR", str(build_folder / "cupy"))


@pytest.fixture
def cupy(monkeypatch, library):
    """The stand-in, opened as the GPU, with its counts at zero."""
    used.clear()
    module = stand_in.install(monkeypatch, library)
    get_backend("gpu")
    counts.clear()
    return module
