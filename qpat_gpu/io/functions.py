"""A function of the user's, which a command names as FILE.py:FUNCTION or MODULE:FUNCTION."""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from qpat_gpu.errors import InputError


def file_of_function(words: Any) -> Path | None:
    source = words.rpartition(":")[0] if isinstance(words, str) else ""
    return Path(source) if source.endswith(".py") else None


def load_function(what: str, words: str) -> Callable[..., Any]:
    (source, _, name), path = words.rpartition(":"), file_of_function(words)
    remedy, folder = f"Give the {what} as FILE.py:FUNCTION.", str(path.parent if path else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        function = (runpy.run_path(source) if path else vars(import_module(source))).get(name)
    except (ImportError, FileNotFoundError, ValueError) as error:
        raise InputError(f"Cannot load {source or words}: {error}. {remedy}") from error
    if not callable(function):
        raise InputError(f"{source} has no function {name!r}. {remedy}")
    return function
