"""`qpat calibrate`: from a phantom's scans to a calibration's file and page."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import qpat_gpu as qpat
from qpat_gpu.cli.options import job_of
from qpat_gpu.cli.telling import say_all
from qpat_gpu.io.atomic import check_writable, refuse_overwriting
from qpat_gpu.report.calibration_page import colour_table, save_calibration_page, summary_of
from qpat_gpu.result.table import aligned
from qpat_gpu.run.job import Job


def _phantoms(job: Job) -> Iterator[qpat.Measurement | qpat.Signals]:
    """Each file is a scan; unless each holds one wavelength, and they are not all known to be the same."""
    each = [replace(job, files=(file,)) for file in job.files]
    try:
        own = [one.gathered().values for one in each]
        stacks = [values["signals" if "signals" in values else "pressure"] for values in own]
        are_parts = all(len(stack) == 1 for stack in stacks) and len(job.gathered().values.get("wavelengths", [])) > 1
    except qpat.InputError:
        are_parts = True  # such as with a list of wavelengths for all the files; or reading them together says why not
    for one in [job] if are_parts else each:
        scan, reading = one.read()
        say_all("note", reading.notes)
        yield scan


def calibrate(arguments: Namespace) -> int:
    job, out = job_of(arguments), arguments.out
    earlier = job.keys.get("calibration") and qpat.load_calibration(job.keys["calibration"])
    if out is None and not earlier:
        raise qpat.InputError(
            "Give --out FILE.toml for the calibration, or --calibration to compare with an earlier one."
        )
    if out is not None and out.suffix.lower() != ".toml":
        raise qpat.InputError(f"A calibration is a TOML file: end the name {out.name!r} in .toml.")
    written = [] if out is None else [out, *[out.with_suffix(".html")] * (not arguments.no_report)]
    refuse_overwriting(written, job.inputs)
    for path in written:
        check_writable(path)

    found = qpat.calibrate(list(_phantoms(job)), job.backend, device=job.device, uncertainty=arguments.uncertainty)
    if out is not None:
        qpat.save_calibration(found, out)
    print("\n".join(summary_of(found)))
    if lines := colour_table(found):
        print(f"\n{aligned(lines)}\n\nBrackets hold 90% intervals.")
    drift = qpat.calibration_drift(earlier, found) if earlier else None
    if drift is not None:
        print(f"\nSince {job.keys['calibration']}:\n\n{drift}\n\n{drift.caption()}")
    say_all("warning", found.warnings)
    if len(written) > 1:
        save_calibration_page(found, written[1], f"Calibration on {', '.join(path.name for path in job.files)}", drift)
    if written:
        print(f"Wrote {', '.join(map(str, written))}")
    return 0
