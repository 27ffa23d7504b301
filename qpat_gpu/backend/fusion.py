"""`@fused` makes a formula one launch on a card, in place of one for each of its operations.

On the host the function runs as it is written. For arrays on a card it is run once on symbols, which write down its
operations as C, and that becomes a kernel. So it may use only arithmetic, comparisons, `np.where` and the functions in
`IN_C`. Its arguments are numbers and real arrays that broadcast, and all its results have their common shape.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from qpat_gpu.backend import backend_of

IN_C: dict[Any, str] = {
    np.add: "{0} + {1}",
    np.subtract: "{0} - {1}",
    np.multiply: "{0} * {1}",
    np.true_divide: "{0} / {1}",
    np.negative: "-{0}",
    np.power: "pow({0}, {1})",
    np.absolute: "fabs({0})",
    np.sqrt: "sqrt({0})",
    np.exp: "exp({0})",
    np.log: "log({0})",
    np.log1p: "log1p({0})",
    np.less: "{0} < {1}",
    np.greater: "{0} > {1}",
    # As in NumPy, NaN travels on.
    np.maximum: "{0} > {1} || {0} != {0} ? {0} : {1}",
    np.minimum: "{0} < {1} || {0} != {0} ? {0} : {1}",
    np.where: "{0} != 0 ? {1} : {2}",
}


class Formula(NamedTuple):
    """As CuPy's ElementwiseKernel takes it."""

    inputs: str
    outputs: str
    operations: str
    name: str


class _Symbol(NDArrayOperatorsMixin):
    """The value of a C expression. It adds its own line to `lines`."""

    def __init__(self, expression: str, real: str, lines: list[str]) -> None:
        self.name, self._real, self._lines = f"v{len(lines)}", real, lines
        lines.append(f"const {real} {self.name} = {expression};")

    def _result(self, function: Any, operands: tuple[Any, ...]) -> _Symbol:
        if function is np.power and isinstance(operands[1], int) and operands[1] == 2:
            function, operands = np.multiply, (operands[0], operands[0])
        if function not in IN_C:
            raise TypeError(f"A fused function cannot use {function.__name__}.")
        names = (one.name if isinstance(one, _Symbol) else f"({self._real})({float(one)!r})" for one in operands)
        return _Symbol(IN_C[function].format(*names), self._real, self._lines)

    def __array_ufunc__(self, function: Any, _: str, *operands: Any, **__: Any) -> _Symbol:  # type: ignore[override]
        return self._result(function, operands)

    def __array_function__(self, function: Any, _: Any, operands: tuple[Any, ...], __: Any) -> _Symbol:
        return self._result(function, operands)

    def __bool__(self) -> bool:
        raise TypeError("A fused function cannot branch on its arguments. Use np.where.")


@cache
def _formula(function: Callable[..., Any], dtypes: tuple[np.dtype | None, ...]) -> Formula:
    """A dtype of None is a number's. The precision is single if all the arrays' is, and else double."""
    is_single = all(dtype is None or dtype == np.float32 for dtype in dtypes)
    real, real_dtype = ("float", "float32") if is_single else ("double", "float64")
    lines: list[str] = []
    results = function(*(_Symbol(f"in{k}", real, lines) for k in range(len(dtypes))))
    results = results if isinstance(results, tuple) else (results,)
    return Formula(
        inputs=", ".join(f"{real_dtype if dtype is None else dtype.name} in{k}" for k, dtype in enumerate(dtypes)),
        outputs=", ".join(f"{real_dtype} out{k}" for k in range(len(results))),
        operations="\n".join([*lines, *(f"out{k} = {result.name};" for k, result in enumerate(results))]),
        name=f"qpat_{function.__name__.strip('_')}",
    )


forget_formulas = _formula.cache_clear
"""The constants that a function reads are written into its kernel. Call this after changing one."""

_ON_HOST = (np.ndarray, np.generic, float, int, _Symbol)


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def call(*arguments: Any) -> Any:
        on_card = [argument for argument in arguments if not isinstance(argument, _ON_HOST)]
        if not on_card:
            return function(*arguments)
        dtypes = tuple(None if isinstance(argument, _ON_HOST) else argument.dtype for argument in arguments)
        return backend_of(on_card[0]).kernels.elementwise(_formula(function, dtypes))(*arguments)

    return call
