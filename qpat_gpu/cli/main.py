"""The commands and their exit status: 0 on success, 2 for input or options that cannot be used, 1 otherwise."""

from __future__ import annotations

import atexit
import gc
import io
import re
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qpat_gpu.blood.colour import PRIORS
from qpat_gpu.cli import calibrating, commands, inspection, options, scoring
from qpat_gpu.cli.simulated_studies import STUDIES
from qpat_gpu.errors import BackendError, InputError, QpatError, QpatWarning, TooLargeError
from qpat_gpu.inputs.measurement import IMAGE_METHODS, SPECIMENS
from qpat_gpu.io.writing import WRITERS
from qpat_gpu.light.photons import TRANSPORTS
from qpat_gpu.phantoms.catalogue import PHANTOMS
from qpat_gpu.run.calibrating import USUAL_UNCERTAINTY
from qpat_gpu.scoring.suites import FIRST_REPORTING_SEED, SUITES
from qpat_gpu.study.series import MOTIONS
from qpat_gpu.version import __version__


def build_parser() -> ArgumentParser:
    parser = ArgumentParser("qpat", description="Absorption, scattering and blood oxygen from photoacoustic images.")
    parser.add_argument("--version", action="version", version=f"qpat_gpu {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[Any], int], summary: str, usage: str | None = None) -> ArgumentParser:
        # An abbreviation would stop working once a later release adds a flag that starts the same.
        sub = subparsers.add_parser(name, help=summary, description=summary, usage=usage, allow_abbrev=False)
        sub.set_defaults(run=run)
        # Before Python 3.13, -1e-3 and -12mm would be taken for flags.
        sub._negative_number_matcher = re.compile(r"-\.?\d")
        return sub

    sub = command("demo", commands.demo, "simulate a scan of a mouse, and turn it into a report and a table")
    sub.add_argument("--paper", action="store_true", help="take the paper's heart and lungs; so do its methods")
    sub.add_argument("--out", type=Path, default=Path("qpat_demo.npz"), help="default: qpat_demo.npz")
    options.add_method(sub)

    sub = command("simulate", commands.simulate, "write a phantom's images or signals, and its true maps beside them")
    sub.add_argument(
        "phantom",
        metavar="PHANTOM",
        help=f"{', '.join(PHANTOMS)}; or, for a folder of scans, {', '.join(STUDIES)}",
    )
    sub.add_argument("--out", type=Path, required=True)
    sub.add_argument("--cells", type=int, help="along the longest side")
    sub.add_argument("--noise", type=float, help="as a share of each value")
    sub.add_argument("--additive-noise", type=float, help="as a share of the peak")
    sub.add_argument("--refinement", type=int, help="how many times finer the light is solved (default: 2 to 4)")
    sub.add_argument("--signals", action="store_true", help="write what detectors would record")
    sub.add_argument(
        "--flawed", action="store_true", help="blur and haze in an image; drift and bad channels in signals"
    )
    sub.add_argument("--seed", type=int, default=0, help="of the noise and of a random phantom")
    sub.add_argument(
        "--transport", choices=TRANSPORTS, default="diffusion", help="of the light; monte-carlo is slower and truer"
    )
    sub.add_argument("--photons", type=int, metavar="N", help="for monte-carlo (default: a million)")
    sub.add_argument("--anisotropy", type=float, metavar="G", help="for monte-carlo (default: 0.5)")
    options.add_backend(sub)

    sub = command("image", commands.image, "form an image from signals", "%(prog)s FILE --out IMAGE [options]")
    sub.add_argument("--out", type=Path, required=True, help="a measurement file; a PNG goes beside it")
    sub.add_argument("--method", choices=IMAGE_METHODS, dest="image_kind", default="model", help="default: model")
    sub.add_argument("--no-report", action="store_true", help="write no PNG")
    sub.add_argument("--quiet", action="store_true", help="show no progress")
    options.add_backend(sub)
    options.add_reading(sub)

    usage = "%(prog)s FILE... --out RESULT [options]"
    sub = command("reconstruct", commands.reconstruct, "recover the maps from images or signals", usage)
    sub.add_argument(
        "--out", type=Path, required=True, help=f"ends in {', '.join(WRITERS)}; a PNG and a report go beside it"
    )
    sub.add_argument("--resume", action="store_true", help="go on from the checkpoint beside the result")
    _add_run(sub)

    usage = "%(prog)s SCAN... --out LAB.toml [options]"
    sub = command("calibrate", calibrating.calibrate, "measure a scanner's gain and light on uniform phantoms", usage)
    sub.add_argument("--out", type=Path, metavar="TOML", help="for --calibration; a page with the fit goes beside it")
    sub.add_argument(
        "--uncertainty",
        type=float,
        default=USUAL_UNCERTAINTY,
        metavar="SD",
        help=f"of the phantom's stated values, as a share (default: {USUAL_UNCERTAINTY})",
    )
    sub.add_argument("--no-report", action="store_true", help="write no page")
    options.add_backend(sub)
    options.add_reading(sub)

    sub = command(
        "inspect", inspection.inspect, "show what a file holds and how it will be read", "%(prog)s FILE... [options]"
    )
    sub.add_argument("--picture", type=Path, metavar="PNG", help="draw the file as it is read")
    options.add_reading(sub)

    sub = command("batch", commands.batch, "reconstruct each file and frame", "%(prog)s FILE... --out FOLDER [options]")
    sub.add_argument("--out", type=Path, required=True, metavar="FOLDER")
    sub.add_argument("--format", choices=[ending[1:] for ending in WRITERS], default="npz", help="of the results")
    sub.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: as the cores and memory allow)"
    )
    sub.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that shares this file system")
    sub.add_argument(
        "--motion", choices=MOTIONS, help="align frames and wavelengths to the first good frame (default: auto)"
    )
    sub.add_argument("--baseline", type=int, metavar="N", help="add each change from the mean of the first N visits")
    sub.add_argument(
        "--window", action="append", metavar="NAME=START:END", help="a stretch of time to compare, as oxygen=5min:10min"
    )
    sub.add_argument(
        "--visit-tolerance", metavar="TIME", help="within which scans are one visit (default: by the gaps between them)"
    )
    sub.add_argument(
        "--groups", type=Path, metavar="FILE", help="the study's table: file, group, animal, labels, mask, time, slice"
    )
    sub.add_argument("--compact", action="store_true", help="keep three digits of each map, compressed, and no reports")
    _add_run(sub, files="*")

    sub = command("report", commands.report, "write the HTML report of a saved result, or a figure for a paper")
    sub.add_argument("result", type=Path, metavar="RESULT")
    sub.add_argument("--out", type=Path, help="ends in .html, .pdf, .svg or .png (default: .html beside the result)")
    options.add_underlay(sub.add_argument)
    sub.add_argument("--maps", nargs="+", metavar="NAME", help="of a figure, such as absorption oxygen_saturation")
    sub.add_argument("--wavelength", type=float, metavar="NM", help="of a figure (default: the first)")
    sub.add_argument(
        "--limits", nargs="+", action="extend", metavar="X", help="LOW HIGH for each map in turn, or NAME LOW HIGH"
    )
    sub.add_argument(
        "--labels", metavar="FILE", help="regions, for a table that is printed and saved beside the report"
    )

    sub = command("spectra", commands.spectra, "the saturation of regions from a table of their spectra")
    sub.add_argument("table", type=Path, metavar="TABLE", help="with the wavelengths in its header or first column")
    sub.add_argument("--out", type=Path, metavar="CSV")
    sub.add_argument("--specimen", choices=SPECIMENS)
    sub.add_argument("--skin", type=Path, metavar="TABLE", help="the skin's spectrum, once or above each region")
    sub.add_argument("--water-path", default=0, metavar="CM", help="water that the light crosses on its way")
    sub.add_argument("--depth", nargs="+", metavar="CM", help="of the regions, once or for each")
    sub.add_argument("--diameter", nargs="+", metavar="CM", help="of the vessels, once or for each")
    sub.add_argument("--noise", nargs="+", type=float, metavar="X", help="in the table's unit, once or for each region")
    sub.add_argument("--prior", choices=PRIORS, default="even", help="of the saturation (default: even)")
    sub.add_argument("--calibration", type=Path, metavar="TOML", help="of the scanner, for its light's colour")
    sub.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where it is in doubt")

    usage = "%(prog)s [METHOD] [SUITE] [options]"
    sub = command("score", scoring.score, "score a method on simulated scans, beside the plain method", usage)
    sub.add_argument("words", nargs="*", metavar="METHOD SUITE", help="the next two options, without their flags")
    sub.add_argument("--method", help="one of ours, or your own as FILE.py:FUNCTION (default: auto)")
    sub.add_argument("--suite", choices=SUITES, help="default: scanners")
    sub.add_argument("--cases", nargs="+", metavar="NAME", help="default: all of the suite's")
    sub.add_argument("--draws", type=int, metavar="N", help="of each case (default: 1, 6 and 3, by the suite)")
    sub.add_argument(
        "--first-seed", type=int, metavar="N", help=f"default: {FIRST_REPORTING_SEED}; fit constants on earlier ones"
    )
    sub.add_argument("--cache", type=Path, metavar="FOLDER", help="for the draws (default: ~/.cache/qpat_gpu)")
    sub.add_argument("--out", type=Path, metavar="CSV")
    sub.add_argument("--quiet", action="store_true", help="show no progress")
    options.add_backend(sub)
    options.add_settings(sub)

    options.add_backend(command("check", commands.check, "test this installation, and print a report"))
    return parser


def _add_run(parser: ArgumentParser, files: str = "+") -> None:
    options.add_method(parser)
    parser.add_argument("--no-report", action="store_true", help="write no PNG and no HTML")
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--checkpoint-seconds", type=float, default=30.0, metavar="S", help="between checkpoints")
    parser.add_argument("--verbose", action="store_true", help="print every warning and note")
    options.add_reading(parser, files)
    options.add_settings(parser)


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The libraries' objects live to the end, and looking through them for garbage takes a tenth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A region's name may have letters that this terminal lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # The commands print these themselves.
        with warnings.catch_warnings(action="ignore", category=QpatWarning):
            return int(arguments.run(arguments))
    except (QpatError, OSError, MemoryError) as error:
        print(f"qpat: error: {str(error) or 'out of memory. Crop the image or use a coarser grid.'}", file=sys.stderr)
        return 2 if isinstance(error, InputError | BackendError | TooLargeError) else 1
    except KeyboardInterrupt:
        print("qpat: interrupted.", file=sys.stderr)
        return 1
