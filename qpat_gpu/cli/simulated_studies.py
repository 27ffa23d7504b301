"""`qpat simulate` for a whole study: a folder of scans, their table and their truth."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qpat_gpu as qpat
from qpat_gpu.io.atomic import atomically
from qpat_gpu.io.stored import stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.phantoms.gas_and_dye import gas_and_dye
from qpat_gpu.phantoms.gas_challenge import gas_challenge
from qpat_gpu.phantoms.lab import LABS, draw_lab
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.phantoms.study import animals
from qpat_gpu.result.table import write_csv


def _write_frames(path: Path, arrays: dict[str, Any]) -> None:
    write_arrays(path, stamped("signals" if "signals" in arrays else "measurement", arrays))


def _simulate_study(folder: Path, request: Request, seed: int) -> int:
    groups, truth = [], []
    for number, (group, arrays, amounts) in enumerate(animals(3, request, seed), 1):
        name = f"mouse{number}.npz"
        _write_frames(folder / name, arrays)
        groups.append({"file": name, "group": group})
        truth += [{"file": name, "frame": frame, "icg": amount} for frame, amount in enumerate(amounts.tolist())]
    write_csv(folder / "groups.csv", groups)
    write_csv(folder / "truth.csv", truth)
    print(f"Wrote {len(groups)} mice, groups.csv, and the kidneys' true ICG in truth.csv, to {folder}")
    return 0


def _simulate_gas_challenge(folder: Path, request: Request, seed: int) -> int:
    design, truth = [], []
    for scan in gas_challenge(3, request, seed):
        name, regions = f"{scan.animal}_{scan.gas}.npz", f"{scan.animal}_tumour.json"
        qpat.save_measurement(scan.measured, folder / name)
        with atomically(folder / regions) as file:
            file.write(json.dumps(stamped("regions", scan.regions)).encode())
        design.append({"file": name, "group": scan.group, "animal": scan.animal, "labels": regions, "time": scan.time})
        truth.append({"file": name, "oxygen_saturation": scan.saturation})
    write_csv(folder / "study.csv", design)
    write_csv(folder / "truth.csv", truth)
    print(f"Wrote {len(design)} scans, their regions, study.csv, and the tumours' true sO2 in truth.csv, to {folder}")
    return 0


def _simulate_gas_and_dye(folder: Path, request: Request, seed: int) -> int:
    design, truth = [], {}
    for scan in gas_and_dye(4, request, seed):
        name = f"{scan.animal}_slice{scan.number}.npz"
        _write_frames(folder / name, scan.keys)
        design.append({"file": name, "group": scan.group, "animal": scan.animal, "slice": scan.number})
        truth[scan.animal] = {"animal": scan.animal, "oxygen_saturation_change": scan.gain, "half_life": scan.half_life}
    write_csv(folder / "study.csv", design)
    write_csv(folder / "truth.csv", truth.values())
    print(f"Wrote {len(design)} series, study.csv, and the tumours' true responses in truth.csv, to {folder}")
    return 0


def _simulate_lab(name: str, folder: Path, request: Request, seed: int) -> int:
    """As in a lab, the phantom's coefficients are in a table beside its scan. They are in its file too."""
    subject, phantom = draw_lab(name, request, np.random.default_rng(seed))
    for stem, simulation in (("subject", subject), ("phantom", phantom)):
        scan = simulation.signals or simulation.measurement
        qpat.save_measurement(
            replace(scan, labels=simulation.truth["targets"]) if stem == "subject" else scan, folder / f"{stem}.npz"
        )
        write_arrays(folder / f"{stem}.truth.npz", stamped("truth", simulation.truth))
    gel = phantom.measurement
    coefficients = zip(gel.wavelengths, gel.background_absorption, gel.background_scattering)
    write_csv(folder / "phantom.csv", [dict(zip(("nm", "mua (1/cm)", "musp (1/cm)"), row)) for row in coefficients])
    print(f"Wrote subject.npz, phantom.npz, their truth, and the phantom's coefficients in phantom.csv, to {folder}")
    return 0


STUDIES: dict[str, Callable[[Path, Request, int], int]] = {
    "study": _simulate_study,
    "gas-challenge": _simulate_gas_challenge,
    "gas-and-dye": _simulate_gas_and_dye,
    **{name: partial(_simulate_lab, name) for name in LABS},
}
