"""`qpat score`."""

from __future__ import annotations

from argparse import Namespace

import qpat_gpu as qpat
from qpat_gpu.cli.progress import share_bar
from qpat_gpu.cli.telling import say
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.settings import SETTING_NAMES
from qpat_gpu.io.atomic import check_writable
from qpat_gpu.io.functions import load_function
from qpat_gpu.scoring.cache import cache_folder
from qpat_gpu.scoring.suites import FIRST_REPORTING_SEED, SUITES


def score(arguments: Namespace) -> int:
    words = [word for word in (*arguments.words, arguments.suite, arguments.method) if word]
    suites, methods = [word for word in words if word in SUITES], [word for word in words if word not in SUITES]
    if len(suites) > 1 or len(methods) > 1:
        raise InputError(f"Give one method and one suite ({', '.join(SUITES)}), not {' '.join(words)}.")
    if arguments.out:
        check_writable(arguments.out)
    names = ("draws", "first_seed", "cases", "cache", "backend", "device", *SETTING_NAMES)
    options = {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
    if "regulariser" in options:
        options["regulariser"] = load_function("regulariser", options["regulariser"])
    method = methods[0] if methods else "auto"
    chosen = load_function("method", method) if ":" in method else method
    with share_bar(arguments.quiet) as show:
        table = qpat.score(chosen, *suites, progress=show, **options)
    print(f"{table}\n\n{table.caption()}")
    if arguments.out:
        table.save(arguments.out)
        print(f"Wrote {arguments.out}")
    if table[0]["first_seed"] < FIRST_REPORTING_SEED:
        say(f"note: Seeds below {FIRST_REPORTING_SEED} may have set our constants. Report figures from later ones.")
    if not arguments.quiet:
        say(f"note: The draws are kept in {cache_folder(arguments.cache)}, which you may delete.")
    return 0
