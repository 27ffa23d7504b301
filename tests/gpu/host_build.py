"""Builds the package's .cu files with g++, and launches their kernels on NumPy arrays."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from tests.support import need

HEADER = Path(__file__).with_name("cuda_on_cpu.h")


class SanitizerReport(AssertionError):
    pass


def _built(folder, text, flags):
    need(platform.system() == "Linux" and shutil.which("g++"), "g++ on Linux")
    target = folder / hashlib.sha256(f"{flags}{text}".encode()).hexdigest()[:16]
    if not target.exists():
        unfinished = target.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++20", "-U_FORTIFY_SOURCE", *flags, "-x", "c++", "-", "-o", unfinished, "-pthread"]
        subprocess.run(command, input=text.encode(), check=True)
        unfinished.replace(target)
    return target


def _compile(folder, source, names, flags):
    registered = "\n".join(f'static bool added{k} = add_kernel("{n}", &::{n});' for k, n in enumerate(names))
    return _built(folder, "\n".join([HEADER.read_text(), source, registered]), flags)


def declared(parameters):
    """The dtypes in a list of parameters of an ElementwiseKernel."""
    return [np.dtype(parameter.split()[0]) for parameter in parameters.split(",")]


def elementwise_function(inputs, outputs, operations, name):
    """In C, for the element i of a list of arrays."""
    c_types = {"float32": "float", "float64": "double", "bool": "bool", "int64": "long long"}
    parameters = [parameter.split() for parameter in f"{inputs},{outputs}".split(",")]
    names = [
        f"{c_types[kind]}& {label} = (({c_types[kind]}*)arrays[{k}])[i];" for k, (kind, label) in enumerate(parameters)
    ]
    return "\n".join([f"void {name}(void** arrays, long i) {{", *names, operations, "}"])


@cache
def elementwise_loop(*formula):
    """Takes contiguous arrays of one size: the inputs, and then the outputs."""
    loop = f'extern "C" void run(void** a, long n) {{ for (long i = 0; i < n; ++i) {formula[-1]}(a, i); }}'
    with tempfile.TemporaryDirectory() as folder:
        functions = ("exp", "log", "log1p", "sqrt", "fabs", "pow")
        text = "\n".join([*(f"#define {f} __builtin_{f}" for f in functions), elementwise_function(*formula), loop])
        run = ctypes.CDLL(str(_built(Path(folder), text, ["-O1", "-shared", "-fPIC"]))).run
    return lambda *arrays: run(
        (ctypes.c_void_p * len(arrays))(*(a.ctypes.data for a in arrays)), ctypes.c_long(arrays[0].size)
    )


class Library:
    """In this process, for speed."""

    def __init__(self, folder, source, names):
        flags = ["-O2", "-shared", "-fPIC", "-fcf-protection=none" if platform.machine() == "x86_64" else "-O2"]
        self._launch = ctypes.CDLL(str(_compile(folder, source, names, flags))).launch

    def launch(self, name, sizes, arguments):
        cells = [np.array(a.ctypes.data, np.uintp) if isinstance(a, np.ndarray) else np.array(a) for a in arguments]
        tables = [np.array(row, np.uintp) for row in (sizes, [c.ctypes.data for c in cells], [c.nbytes for c in cells])]
        sizes, values, widths = (ctypes.c_void_p(table.ctypes.data) for table in tables)
        if self._launch(name.encode(), sizes, ctypes.c_size_t(len(cells)), values, widths):
            raise TypeError(f"{name} was launched with arguments of the wrong number or width")


class Sanitized:
    """One process per launch, under the sanitizer "address" or "thread"."""

    def __init__(self, sanitizer, folder, source, names):
        flags = ["-O1", "-g", "-DREAL_THREADS", f"-fsanitize={sanitizer}"]
        # The sanitizers cannot place their shadow memory under the widest address randomisation.
        fixed = ["setarch", platform.machine(), "-R"]
        usable = shutil.which("setarch") and subprocess.run([*fixed, "true"], capture_output=True).returncode == 0
        self._command = [*(fixed if usable else []), _compile(folder, source, names, flags)]

    def launch(self, name, sizes, arguments):
        message = [np.array([*sizes, len(arguments)], np.uintp).tobytes()]
        for value in arguments:
            message += [np.array([isinstance(value, np.ndarray), value.nbytes], np.uintp).tobytes(), value.tobytes()]
        options = {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0"}
        run = subprocess.run(
            [*self._command, name], input=b"".join(message), capture_output=True, env=os.environ | options
        )
        if run.returncode:
            raise SanitizerReport(run.stderr.decode())
        offset = 0
        for value in arguments:
            if isinstance(value, np.ndarray):
                value[...] = np.frombuffer(run.stdout, value.dtype, value.size, offset).reshape(value.shape)
            offset += value.nbytes
