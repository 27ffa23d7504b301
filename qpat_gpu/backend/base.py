"""What every backend provides."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

from qpat_gpu.errors import TooLargeError

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""

Shape: TypeAlias = tuple[int, ...]

Value = TypeVar("Value")
Other = TypeVar("Other")

MAX_NODES = 2**31 - 1
"""The CUDA kernels find a node's coordinates in 32 bits; offsets into batches have 64."""


class Backend:
    """The array modules, the compiled kernels and the tuning constants of one device."""

    name: str
    xp: Any
    sparse: Any
    ndimage: Any
    fft: Any
    kernels: Any
    check_interval: int
    """Iterations between two looks at a residual, each of which makes the host wait for the device."""
    coarsest_nodes: int
    """Multigrid inverts a grid of this size densely."""
    revisited_nodes: int
    """It visits a coarse grid twice only if that is larger than this, and so repays the calls."""
    one_launch_nodes = 0
    """Up to this size, the kernel `solve_small` does a whole solve."""
    factorise: Callable[[Shape, Array, Array], Callable[[Array], Array]] | None = None
    """(shape, weights, shunt) to a direct solver, where the device has one."""

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""
        raise NotImplementedError

    def describe(self) -> dict[str, str]:
        """The hardware and the libraries, for a bug report."""
        raise NotImplementedError

    def each(self, function: Callable[..., Value], *arguments: Iterable[Any]) -> list[Value]:
        """As `map`, for calls that do not depend on each other. The CPU makes them side by side."""
        return list(map(function, *arguments))

    def both(self, first: Callable[[], Value], second: Callable[[], Other]) -> tuple[Value, Other]:
        """The values of two calls that do not depend on each other. The CPU makes the second on one spare thread."""
        of_second = second()
        return first(), of_second

    def batches(self, rows: int) -> list[slice]:
        """How to split rows for `each`. A card takes them all at once."""
        return [slice(0, rows)]

    def expect_temporaries(self, size: int) -> None:
        """A hint that about so many bytes will be allocated and freed many times. A card's pool needs none."""

    def uploaded_matrix(self, matrix: Any) -> Any:
        """Of a SciPy matrix in the CSR format."""
        parts = matrix.data, matrix.indices, matrix.indptr
        return self.sparse.csr_matrix(tuple(map(self.xp.asarray, parts)), matrix.shape)

    def synchronise(self) -> None:
        """Wait until the device is idle."""

    @contextmanager
    def activated(self) -> Iterator[None]:
        """Run a block on this device."""
        yield

    def require_memory(self, nodes: int, bytes_per_node: float, task: str) -> None:
        """Refuse a task that cannot fit, before anything is allocated."""
        needed, free = nodes * bytes_per_node, self.free_memory()
        if needed > free or nodes > MAX_NODES:
            raise TooLargeError(
                f"{task} on {nodes:,} nodes needs about {needed / 1e9:.1f} GB of {self.name.upper()} memory, and "
                f"{free / 1e9:.1f} GB is free (at most {MAX_NODES:,} nodes). Crop the image or use a coarser grid."
            )
