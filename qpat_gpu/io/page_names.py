"""A stack whose pages are named, as ImageJ names them after their files: put in order, and held against the flags."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.ordering import counting_order, doubts_of_dashes, named_times, named_wavelengths, paired_wavelengths
from qpat_gpu.io.source import Variable


def _along_one_axis(values: Any, shape: tuple[int, ...]) -> tuple[int, np.ndarray] | None:
    """The one axis of the stack along which the pages' `values` change, and those."""
    array = np.reshape(values, shape)
    changing = [axis for axis in range(array.ndim) if np.ptp(array, axis=axis).any()]
    if len(changing) != 1:
        return None
    return changing[0], np.moveaxis(array, changing[0], 0).reshape(shape[changing[0]], -1)[:, 0]


def _reordered(stack: Variable, axis: int, order: Any, note: str) -> Variable:
    if np.array_equal(order, np.arange(len(order))):
        return stack
    names = np.take(np.reshape(stack.page_names, stack.shape[:-2]), order, axis)
    return replace(
        stack,
        fetch=lambda index: np.take(stack.read(), order, axis)[index],
        page_names=tuple(names.reshape(-1).tolist()),
        notes=(*stack.notes, note),
    )


def _by_numbers(stack: Variable) -> Variable:
    if sum(count > 1 for count in stack.shape[:-2]) > 1:
        return stack
    note = "The pages are put in the order of the numbers in their names."
    return _reordered(stack, int(np.argmax(stack.shape[:-2])), counting_order(stack.page_names), note)


def _by_wavelengths(stack: Variable, given: dict[str, Any]) -> Variable:
    """The pages take the order of --wavelengths, which the other flags have too."""
    named = named_wavelengths(stack.page_names)
    if named is None or stack.facts.get("wavelengths") is not None:
        return stack
    if (found := _along_one_axis(named, stack.shape[:-2])) is None:
        return stack
    (axis, own), listed = found, given.get("wavelengths")
    said = f"The pages' names say {', '.join(map(str, dict.fromkeys(own.tolist())))}"
    if listed is None:
        return replace(stack, facts=stack.facts | {"wavelengths": own}, notes=(*stack.notes, f"{said} nm."))
    if (paired := paired_wavelengths(own.tolist(), listed, stack.page_names, "pages'")) is None:
        return replace(stack, warnings=(*stack.warnings, f"{said}, which is not taken to be nm."))
    listed = np.ravel(listed).tolist()
    if len(listed) == len(paired) > len(set(listed)):
        if listed != paired:
            raise InputError(f"{said} nm, in another order than --wavelengths. Leave it out.")
        return stack
    sweeps = [paired[:page].count(nm) for page, nm in enumerate(paired)]
    order = np.lexsort((list(map(listed.index, paired)), sweeps))
    given["wavelengths"] = np.take(paired, order)
    return _reordered(stack, axis, order, f"{said} nm, and each page is read at that.")


def _by_times(stack: Variable, given: dict[str, Any]) -> Variable:
    named = named_times(stack.page_names)
    if named is None or (found := _along_one_axis(named, stack.shape[:-2])) is None:
        return stack
    axis, times = found
    if len(set(times.tolist())) < len(times) or stack.facts.get("wavelengths") is not None and len(stack.shape) == 3:
        return stack
    if (stated := given.get("time")) is not None and np.size(stated) == len(times):
        if not np.array_equal(np.argsort(np.ravel(stated)), np.argsort(times)):
            said = ", ".join(f"{time:g}" for time in times[:8])
            raise InputError(f"The pages' names say {said} s, in another order than --time. Leave it out.")
        return stack
    stack = _reordered(stack, axis, np.argsort(times), "The pages are put in the order of the times in their names.")
    meanings = stack.meanings and f"{stack.meanings[:axis]}f{stack.meanings[axis + 1 :]}"
    return replace(stack, meanings=meanings, times=np.sort(times))


def in_named_order(stack: Variable, given: dict[str, Any]) -> tuple[Variable, dict[str, Any]]:
    """The stack, and the user's keys as they apply to it."""
    if len(stack.shape) < 3 or len(stack.page_names) != np.prod(stack.shape[:-2]):
        return stack, given
    given = dict(given)
    ordered = _by_times(_by_wavelengths(_by_numbers(stack), given), given)
    return replace(ordered, warnings=ordered.warnings + doubts_of_dashes(stack.page_names, ordered.page_names)), given
