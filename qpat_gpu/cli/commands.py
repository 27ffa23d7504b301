"""What each command does. Results go to standard output; progress, notes and warnings to standard error."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.batch.study import SUMMARY, run_study
from qpat_gpu.cli.options import job_of
from qpat_gpu.io.atomic import check_writable, refuse_overwriting
from qpat_gpu.io.stored import stamped
from qpat_gpu.io.writing import beside, write_arrays
from qpat_gpu.job import Outputs, run_job
from qpat_gpu.selfcheck.report import check_installation


def say(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def _progress(most_steps: int, quiet: bool = False) -> Iterator[Callable[[int, str, float], None]]:
    from tqdm import tqdm

    layout = "{desc:13} |{bar:20}| step {n} of at most {total_fmt} [{elapsed}]{postfix}"
    with tqdm(desc="start", total=most_steps, bar_format=layout, disable=quiet, mininterval=0.2) as bar:

        def show(step: int, stage: str, objective: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.set_postfix_str(f"objective {objective:.4g}", refresh=False)
            bar.update(step - bar.n)

        yield show
        bar.total = bar.n


def _tell(result: qpat.Result, written: list[Path]) -> None:
    for message in result.warnings:
        say(f"warning: {message}")
    print(f"Stopped after {result.iterations} step(s): {result.stop_reason}.")
    print(f"Wrote {', '.join(map(str, written))}")


def demo(arguments: Namespace) -> int:
    outputs = Outputs(arguments.out)
    outputs.check(())
    on = {"backend": arguments.backend or "cpu", "device": arguments.device}
    say("Simulating the heart and lungs with 5% noise. The first run also compiles the kernels, for about a minute.")
    simulation = qpat.simulate("paper2", noise=0.05, **on)
    with _progress(qpat.Settings().max_iterations) as show:
        result = qpat.reconstruct(simulation.measurement, arguments.method or "auto", progress=show, **on)
    outputs.write(result, "Heart and lungs", simulation.truth)
    _tell(result, outputs.files)
    errors = (qpat.percent_error(getattr(result, name), simulation.truth[name]) for name in ("absorption", "diffusion"))
    print("Error: {:.2f}% in absorption, {:.2f}% in diffusion.".format(*errors))
    return 0


def simulate(arguments: Namespace) -> int:
    truth = beside(arguments.out, ".truth.npz")
    check_writable(arguments.out)
    names = ("phantom", "cells", "noise", "seed", "additive_noise", "refinement", "device")
    simulation = qpat.simulate(**{name: getattr(arguments, name) for name in names}, backend=arguments.backend or "cpu")
    qpat.save_measurement(simulation.measurement, arguments.out)
    write_arrays(truth, stamped("truth", simulation.truth))
    print(f"Wrote {arguments.out}, {truth}")
    return 0


def reconstruct(arguments: Namespace) -> int:
    job = job_of(arguments)
    outputs = Outputs(arguments.out, not arguments.no_report, arguments.checkpoint_seconds)
    outputs.check(job.inputs)
    measurement, notes = job.read()
    settings = job.settings()
    if arguments.resume and not outputs.checkpoint.exists():
        notes.append(f"There is no checkpoint {outputs.checkpoint}, so this run starts from the beginning.")
    for note in notes:
        say(f"note: {note}")
    try:
        with _progress(settings.max_iterations, arguments.quiet) as show:
            result = run_job(job, measurement, settings, outputs, arguments.resume, show)
    except qpat.Interrupted as stop:
        _tell(stop.result, [outputs.result])
        say("That is the best result so far. Run the same command with --resume to go on.")
        return 1
    _tell(result, outputs.files)
    if result.oxygen_saturation is not None and (blood := result.concentrations["total_haemoglobin"]).any():
        print(f"Oxygen saturation, weighted by blood: {np.average(result.oxygen_saturation, weights=blood):.1%}.")
    return 0


def batch(arguments: Namespace) -> int:
    from tqdm import tqdm

    job, ending = job_of(arguments), f".{arguments.format}"
    template = Outputs(arguments.out / f"result{ending}", not arguments.no_report, arguments.checkpoint_seconds)
    count, rows = run_study(job, template, arguments.workers, arguments.scheduler)
    statuses = []
    for row in tqdm(rows, total=count, unit="item", disable=arguments.quiet):
        statuses.append(row.status)
        if row.status == "failed":
            tqdm.write(f"failed: {row.file}: {row.message}", sys.stderr)
    tally = ", ".join(f"{statuses.count(status)} {status}" for status in ("done", "skipped", "failed"))
    print(f"{tally}. Warnings and errors are in {arguments.out / SUMMARY}")
    return int("failed" in statuses)


def report(arguments: Namespace) -> int:
    result = qpat.load_result(arguments.result)
    out = arguments.out or beside(arguments.result, ".html")
    refuse_overwriting([out], [arguments.result])
    qpat.save_report(result, out, arguments.result.name)
    print(f"Wrote {out}")
    return 0


def check(arguments: Namespace) -> int:
    failed = False
    for line, passed in check_installation(arguments.backend or "cpu", arguments.device):
        print({None: "", True: "ok    ", False: "FAIL  "}[passed] + line, flush=True)
        failed |= passed is False
    print("Some checks failed. Please report this text." if failed else "All checks passed.")
    return int(failed)
