"""Checks the calls that the stand-in recorded against the real CuPy, which needs no card for that.

Reads them as JSON from standard input, and prints one line for each that CuPy would refuse.
"""

import inspect
import json
import pydoc
import re
import sys

import cupy
import cupyx.scipy.ndimage
import cupyx.scipy.sparse  # noqa: F401


def refusal(name, positional, keywords):
    target = pydoc.locate(name)
    if target is None:
        return "does not exist"
    if positional is None:
        return None
    if isinstance(target, cupy.ufunc):
        return "takes no such keyword" if set(keywords) - {"out", "dtype", "casting"} else None
    try:
        signature = inspect.signature(target)
    except (ValueError, TypeError):
        # Compiled methods state their signature in the first line of the docstring.
        stated = set(re.findall(r"\w+", (target.__doc__ or "").partition("\n")[0]))
        return "takes no such keyword" if set(keywords) - stated else None
    try:
        signature.bind(*[None] * positional, **dict.fromkeys(keywords))
    except TypeError as error:
        return str(error)
    return None


if __name__ == "__main__":
    for call in json.load(sys.stdin):
        if (reason := refusal(*call)) is not None:
            print(f"{call[0]}{call[2]}: {reason}")
