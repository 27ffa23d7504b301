"""The numbers of priors.toml, by name: `priors.skin_depth`. blood/specimens.toml has each specimen's usual values."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from typing import Any, NamedTuple

from qpat_gpu.backend.fusion import forget_formulas


class AssumedNumber(NamedTuple):
    value: Any
    unit: str
    source: str
    meaning: str


def _read_table() -> dict[str, AssumedNumber]:
    sections = tomllib.loads(resources.files("qpat_gpu.tissue").joinpath("priors.toml").read_text(encoding="utf-8"))
    return {name: AssumedNumber(*row) for section in sections.values() for name, row in section.items()}


TABLE = _read_table()
_values = {name: number.value for name, number in TABLE.items()}


def __getattr__(name: str) -> Any:
    if name not in _values:
        raise AttributeError(f"priors.toml has no {name}.")
    return _values[name]


@contextmanager
def changed(**values: Any) -> Iterator[None]:
    """With other values for a while, in all threads of this process. It is for fitting them."""
    before = {name: __getattr__(name) for name in values}
    _values.update(values)
    forget_formulas()
    try:
        yield
    finally:
        _values.update(before)
        forget_formulas()
