"""What each command does."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.batch.planning import SUMMARY, TIME_COURSES
from qpat_gpu.batch.study import Analysis, run_study
from qpat_gpu.cli.options import job_of, number_or_text
from qpat_gpu.cli.progress import progress_bar, share_bar
from qpat_gpu.cli.simulated_studies import STUDIES
from qpat_gpu.cli.telling import say, say_all, tell
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration_text import checked_calibration
from qpat_gpu.inputs.laying import UNDERLAY_KEYS
from qpat_gpu.io.atomic import check_writable, refuse_overwriting
from qpat_gpu.io.formats import tiff
from qpat_gpu.io.labels import LABEL_KEYS, read_labels, read_underlay, shown_on
from qpat_gpu.io.measurements import input_files
from qpat_gpu.io.region_spectra import read_region_spectra, skin_of_each
from qpat_gpu.io.stored import stamped
from qpat_gpu.io.writing import beside, write_arrays
from qpat_gpu.phantoms.bodies.mice import ORGANS
from qpat_gpu.phantoms.errors import region_errors
from qpat_gpu.phantoms.sampling import Request, checked_request
from qpat_gpu.report.figures import save_figure
from qpat_gpu.report.preview import save_preview
from qpat_gpu.run.job import Outputs, run_job
from qpat_gpu.run.reconstruction import reconstruct_frame
from qpat_gpu.run.region_spectra import spectra_warnings
from qpat_gpu.selfcheck.report import check_installation

DEMO_SEED = 1  # the first mouse whose liver does not hide its other organs


def demo(arguments: Namespace) -> int:
    method, on = arguments.method or "auto", {"backend": arguments.backend or "cpu", "device": arguments.device}
    paper = arguments.paper or method != "auto"
    outputs, title = Outputs(arguments.out, with_table=not paper), "Heart and lungs" if paper else "A simulated mouse"
    outputs.check(())
    say("Simulating the heart and lungs with 5% noise." if paper else "Simulating a ring scanner's signals of a mouse.")
    scan = {"phantom": "paper2", "noise": 0.05} if paper else {"phantom": "mouse", "signals": True, "seed": DEMO_SEED}
    simulation = qpat.simulate(**scan, **on)  # type: ignore[arg-type]
    backend, truth = get_backend(on["backend"], on["device"]), simulation.truth
    with progress_bar() as show:
        result = reconstruct_frame(
            simulation.signals or simulation.measurement, method, backend, qpat.Settings(), None, show
        )
    result = result if paper else replace(result, labels=truth["targets"], label_names=ORGANS)
    outputs.write(result, title, truth)
    tell(result, outputs.files, further_lines=1)
    if paper:
        errors = (qpat.percent_error(getattr(result, name), truth[name]) for name in ("absorption", "diffusion"))
        print("Error: {:.2f}% in absorption, {:.2f}% in diffusion.".format(*errors))
    else:
        print(
            "Error in the regions: {:.1f}% in absorption, {:.1f} points in saturation.".format(
                *region_errors(vars(result), truth)
            )
        )
    return 0


def image(arguments: Namespace) -> int:
    job, picture = job_of(arguments), beside(arguments.out, ".png")
    written = [arguments.out, *[picture] * (not arguments.no_report)]
    refuse_overwriting(written, job.inputs)
    check_writable(arguments.out)
    (signals, reading), backend = job.read("signals"), get_backend(job.backend, job.device)
    assert isinstance(signals, qpat.Signals)
    say_all("note", reading.notes)
    with backend.activated(), share_bar(arguments.quiet) as show:
        formed = form_frame(signals, arguments.image_kind, backend, None, show)[0]
    qpat.save_measurement(formed, arguments.out)
    if not arguments.no_report:
        save_preview(formed, picture)
    say_all("note", (note for note in formed.notes if note not in reading.notes))
    say_all("warning", formed._provenance.warnings)
    if arguments.image_kind == "backprojection":
        say("warning: A backprojection is a quick look. It has lost the slow fading with depth: do not quantify it.")
    print(f"{formed}, with sound at {formed.speed_of_sound:.1f} m/s.\nWrote {', '.join(map(str, written))}")
    return 0


def simulate(arguments: Namespace) -> int:
    options = {name: getattr(arguments, name) for name in Request._fields}
    options["backend"] = arguments.backend or "cpu"
    if study := STUDIES.get(arguments.phantom):
        return study(arguments.out, checked_request(**options), validation.whole_number("seed", arguments.seed, True))
    truth = beside(arguments.out, ".truth.npz")
    check_writable(arguments.out)
    simulation = qpat.simulate(arguments.phantom, seed=arguments.seed, **options)
    qpat.save_measurement(simulation.signals or simulation.measurement, arguments.out)
    write_arrays(truth, stamped("truth", simulation.truth))
    print(f"Wrote {arguments.out}, {truth}")
    return 0


def reconstruct(arguments: Namespace) -> int:
    job = job_of(arguments)
    outputs = Outputs(arguments.out, not arguments.no_report, arguments.checkpoint_seconds)
    outputs.check(job.inputs)
    scan, settings = job.read()[0], job.settings()
    outputs = replace(outputs, with_table=scan.labels is not None)
    outputs.check(job.inputs)
    if arguments.resume and not outputs.checkpoint.exists():
        say(f"note: There is no checkpoint {outputs.checkpoint}, so this run starts from the beginning.")
    try:
        with progress_bar(arguments.quiet) as show:
            result = run_job(job, scan, settings, outputs, arguments.resume, show)
    except qpat.Interrupted as stop:
        tell(stop.result, [outputs.result], arguments.verbose, further_lines=1)
        say("That is the best result so far. Run the same command with --resume to go on.")
        return 1
    tell(result, outputs.files, arguments.verbose)
    return 0


def batch(arguments: Namespace) -> int:
    from tqdm import tqdm

    job, ending = job_of(arguments), f".{arguments.format}"
    template = Outputs(
        arguments.out / f"result{ending}",
        not (arguments.no_report or arguments.compact),
        arguments.checkpoint_seconds,
        compact=arguments.compact,
    )
    analysis = Analysis(arguments.baseline, arguments.groups, arguments.window or (), arguments.visit_tolerance)
    count, rows = run_study(job, template, arguments.workers, arguments.scheduler, analysis, say)
    statuses = []
    for row in tqdm(rows, total=count, unit="item", disable=arguments.quiet):
        statuses.append(row.status)
        if row.status == "failed":
            tqdm.write(f"failed: {row.file}: {row.message}", sys.stderr)
        elif row.quality != "ok":
            tqdm.write(f"warning: {row.file}, frame {row.frame or 0}, should not be used: {row.quality}.", sys.stderr)
    tally = ", ".join(f"{statuses.count(status)} {status}" for status in ("done", "skipped", "failed"))
    tally += f", {statuses.count('left out')} left out" * ("left out" in statuses)
    print(f"{tally}. Warnings and errors are in {arguments.out / SUMMARY}.csv")
    if statuses.count("failed") < count:
        print(f"The regions' values are in {arguments.out / TIME_COURSES}.csv, and are plotted in the .html beside it.")
    return int("failed" in statuses or set(statuses) == {"left out"})


def _limits(words: list[str] | None) -> Any:
    """LOW HIGH for each map in turn; or NAME LOW HIGH, also written NAME=LOW,HIGH."""
    if words is None:
        return None
    parts = [number_or_text(part) for word in words for part in re.split("[=,:]", word)]
    size = 3 if isinstance(parts[0], str) else 2
    groups = [parts[start : start + size] for start in range(0, len(parts), size)]
    if len(parts) % size or any(isinstance(part, str) for group in groups for part in group[-2:]):
        raise qpat.InputError("--limits takes LOW HIGH for each map in turn, or NAME LOW HIGH.")
    return {group[0]: group[1:] for group in groups} if size == 3 else groups


def _with_shown(result: qpat.Result, arguments: Namespace) -> qpat.Result:
    """With the labels and the underlay that the flags name."""
    keys, replaced = {name: getattr(arguments, name) for name in UNDERLAY_KEYS}, []
    if arguments.underlay is not None:
        keys["underlay"] = read_underlay(arguments.underlay)
        replaced += ["underlay"]
    if arguments.labels is not None:
        if result.labels is not None:
            say("note: --labels takes the place of the result's own regions.")
        keys |= read_labels(arguments.labels, tiff.is_upright(arguments.result))
        replaced += LABEL_KEYS
    shown = shown_on(result, keys)
    say_all("note", shown.notes)
    say_all("warning", shown._provenance.warnings)
    return replace(result, **{name: getattr(shown, name) for name in replaced})


def report(arguments: Namespace) -> int:
    result = qpat.load_result(arguments.result)
    out = arguments.out or beside(arguments.result, ".html")
    is_figure = out.suffix.lower() in (".pdf", ".svg", ".png")
    if out.suffix.lower() in (".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff"):
        raise qpat.InputError(f"Cannot write {out.name}. End it in .html, or in .pdf, .svg or .png for a figure.")
    if not is_figure and (arguments.maps or arguments.wavelength or arguments.limits):
        raise qpat.InputError("--maps, --wavelength and --limits are for a figure. End --out in .pdf, .svg or .png.")
    written = [out, *[out.with_suffix(".csv")] * (arguments.labels is not None)]
    refuse_overwriting(written, input_files([arguments.result], vars(arguments)))
    result = _with_shown(result, arguments)
    if arguments.labels is not None:
        table = result.table()
        table.save(written[1])
        print(f"{table.caption()}\n\n{table}\n")
    if is_figure:
        save_figure(result.plot(arguments.maps, arguments.wavelength, _limits(arguments.limits)), out)
    else:
        qpat.save_report(result, out, arguments.result.name)
    print(f"Wrote {', '.join(map(str, written))}")
    return 0


def spectra(arguments: Namespace) -> int:
    if arguments.out:
        refuse_overwriting(
            [arguments.out], [path for path in (arguments.table, arguments.skin, arguments.calibration) if path]
        )
    regions, skin = read_region_spectra(arguments.table, arguments.decimal), None
    if arguments.skin:
        of_skin = read_region_spectra(arguments.skin, arguments.decimal)
        skin, doubts = skin_of_each(regions, of_skin, arguments.skin)
        say_all("warning", doubts)
    known = {
        name: getattr(arguments, name)
        for name in ("specimen", "water_path", "depth", "diameter", "noise", "prior", "calibration")
    }
    table = qpat.fit_spectra(regions.spectra, regions.wavelengths, skin=skin, **known)
    for row, name in zip(table, regions.names):
        row["name"] = name
    say_all("note", regions.notes)
    say_all("warning", spectra_warnings(regions.wavelengths, checked_calibration(arguments.calibration)))
    say_all("warning", (f"{row['name']}: {row['warning']}" for row in table if row["warning"]))
    print(f"{table}\n\nBrackets hold 90% intervals.")
    if arguments.out:
        table.save(arguments.out)
        print(f"Wrote {arguments.out}")
    return 0


def check(arguments: Namespace) -> int:
    failed = False
    for line, passed in check_installation(arguments.backend or "cpu", arguments.device):
        print({None: "", True: "ok    ", False: "FAIL  "}[passed] + line, flush=True)
        failed |= passed is False
    print("Some checks failed. Please report this text." if failed else "All checks passed.")
    return int(failed)
