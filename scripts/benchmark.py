"""Speed as a ratio to a peer in the same run, and peak memory. Needs PyAMG: pip install ".[benchmark]"."""

from __future__ import annotations

import argparse
import logging
import warnings
from functools import partial
from typing import Any

from benchmarks import light, photons, releases, sound, study, volumes, waits

import qpat_gpu as qpat
from qpat_gpu.backend import BACKENDS, get_backend


def main() -> None:
    of_light = light.search, light.solver, light.bandwidth, light.scaling
    of_waits = waits.commands, waits.reconstruction, waits.agreement, waits.series, waits.usual_scan, waits.memory
    of_studies = study.pace, study.wavelengths, study.study_scaling, study.bowl, volumes.trunk, releases.release
    of_sound = sound.imaging, sound.acoustic_scaling
    parts: dict[str, Any] = {
        part.__name__: part for part in (*of_light, photons.photons, *of_sound, *of_studies, *of_waits)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backend", choices=BACKENDS, default="cpu")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts)[:-1], help="default: all but memory")
    parser.add_argument(
        "--scan", metavar="FILE", help="of PATATO's, with signals from a ring, for 'imaging' and 'pace'"
    )
    parser.add_argument("--bowl", metavar="FILE", help="of a 3D scanner's signals, for 'bowl'")
    parser.add_argument("--trunk", metavar="FILE", help="of signals from all round a volume, for 'trunk'")
    parser.add_argument(
        "--simulator", metavar="FOLDER", help="of another simulator, for 'photons'; see benchmarks/photons.py"
    )
    parser.add_argument("--release", metavar="FOLDER", help="that holds another qpat_gpu/, for 'release'")
    parser.add_argument("--signals", nargs="+", default=[], metavar="FILE", help="on which to compare with that")
    arguments = parser.parse_args()
    paths = {"imaging": arguments.scan, "pace": arguments.scan, "bowl": arguments.bowl, "trunk": arguments.trunk}
    for name, path in (paths | {"photons": arguments.simulator}).items():
        parts[name] = partial(parts[name], path=path)
    parts["release"] = partial(releases.release, folder=arguments.release, paths=arguments.signals)
    logging.getLogger("qpat_gpu").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", qpat.QpatWarning)
    try:
        print(*get_backend(arguments.backend).describe().values(), sep="; ")
    except qpat.BackendError as error:
        parser.exit(2, f"{error}\n")
    for name in arguments.only:
        print(f"\n{name}")
        parts[name](arguments.backend)


if __name__ == "__main__":
    main()
