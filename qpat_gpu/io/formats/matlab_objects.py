"""The plain properties of MATLAB's class objects, which a file keeps apart from its variables, in its "subsystem".

That is a cell array. Its first cell is a table of names and of each object's properties, and the values follow.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

IN_A_CELL, FIRST_VALUE = 1, 2


def _objects(table: bytes) -> Iterator[dict[str, int]]:
    """Each object's properties, as the number of the cell that holds each."""
    offsets = np.frombuffer(table, "<u4", 8, 8).tolist()
    names = table[40 : offsets[0]].decode("latin-1").split("\0")
    for start, end in (offsets[1:3], offsets[3:5]):
        words, at = np.frombuffer(table[start:end], "<u4").tolist(), 2
        while at < len(words):
            triples = np.reshape(words[at + 1 : at + 1 + 3 * words[at]], (-1, 3)).tolist()
            yield {names[name - 1]: value + FIRST_VALUE for name, kind, value in triples if kind == IN_A_CELL}
            at += (3 * words[at] + 2) // 2 * 2


def properties_of(cell: Callable[[int], Any], marks: set[str]) -> dict[str, np.ndarray]:
    """The numbers of the only object that has the properties `marks`; or nothing."""
    found = [one for one in _objects(np.asarray(cell(0), np.uint8).tobytes()) if marks <= one.keys()]
    values = {name: np.asarray(cell(number)) for name, number in found[0].items()} if len(found) == 1 else {}
    return {name: value for name, value in values.items() if value.dtype.kind in "f" and value.size}


def cells_of_v5(header: bytes, subsystem: np.ndarray) -> Callable[[int], Any]:
    """The subsystem is itself a file of one struct, with a short header."""
    from scipy.io import loadmat

    inner = loadmat(io.BytesIO(header + subsystem.tobytes()[8:]))["__function_workspace__"]
    cells = next(part for part in inner["MCOS"].flat[0].flat[0] if getattr(part, "dtype", None) == np.dtype(object))
    return cells.reshape(-1).__getitem__


def cells_of_v73(file: Any) -> Callable[[int], Any]:
    references = file["#subsystem#/MCOS"][()].reshape(-1)
    return lambda number: file[references[number]][()].T if hasattr(file[references[number]], "shape") else ""
