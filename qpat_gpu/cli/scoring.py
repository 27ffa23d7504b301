"""`qpat score`."""

from __future__ import annotations

import runpy
import sys
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

import qpat_gpu as qpat
from qpat_gpu.cli.progress import share_bar
from qpat_gpu.cli.telling import say
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.settings import SETTING_NAMES
from qpat_gpu.io.atomic import check_writable
from qpat_gpu.scoring.cache import cache_folder
from qpat_gpu.scoring.suites import FIRST_REPORTING_SEED, SUITES


def _method(words: str) -> Any:
    """Our method's name, or the user's function: FILE.py:NAME or MODULE:NAME."""
    source, colon, name = words.rpartition(":")
    if not colon:
        return words
    is_file = source.endswith(".py")
    sys.path.insert(0, str(Path(source).parent if is_file else Path.cwd()))
    try:
        function = (runpy.run_path(source) if is_file else vars(import_module(source))).get(name)
    except (ImportError, FileNotFoundError, ValueError) as error:
        raise InputError(f"Cannot load {source}: {error}. Give the method as FILE.py:FUNCTION.") from error
    if not callable(function):
        raise InputError(f"{source} has no function {name!r}. Give the method as FILE.py:FUNCTION.")
    return function


def score(arguments: Namespace) -> int:
    words = [word for word in (*arguments.words, arguments.suite, arguments.method) if word]
    suites, methods = [word for word in words if word in SUITES], [word for word in words if word not in SUITES]
    if len(suites) > 1 or len(methods) > 1:
        raise InputError(f"Give one method and one suite ({', '.join(SUITES)}), not {' '.join(words)}.")
    if arguments.out:
        check_writable(arguments.out)
    names = ("draws", "first_seed", "cases", "cache", "backend", "device", *SETTING_NAMES)
    options = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    with share_bar(arguments.quiet) as show:
        table = qpat.score(_method(*methods or ["auto"]), *suites, progress=show, **options)
    print(f"{table}\n\n{table.caption()}")
    if arguments.out:
        table.save(arguments.out)
        print(f"Wrote {arguments.out}")
    if table[0]["first_seed"] < FIRST_REPORTING_SEED:
        say(f"note: Seeds below {FIRST_REPORTING_SEED} may have set our constants. Report figures from later ones.")
    if not arguments.quiet:
        say(f"note: The draws are kept in {cache_folder(arguments.cache)}, which you may delete.")
    return 0
