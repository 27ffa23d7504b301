"""An iThera scan's folder: the .msot describes the .bin, which holds (frames, wavelengths, detectors, samples)."""

from __future__ import annotations

import base64
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable, source_of

USUAL_SAMPLES = 2030
TICKS_PER_SECOND = 1e7
MOST_XML_BYTES = 500e6
LONGEST_PATH_IN_METRES = 0.2
_PREFIXES = {"k": 1e3, "M": 1e6, "G": 1e9, "none": 1.0}


def description_of(path: Path) -> Path | None:
    """The .msot file, if `path` is a scan's folder or one of its files."""
    if path.is_dir():
        found = sorted(path.glob("*.msot"))
        return found[0] if len(found) == 1 else None
    beside = path.with_suffix(".msot")
    return beside if path.suffix.lower() in (".msot", ".bin", ".irf") and beside.is_file() else None


def _parsed(path: Path) -> Any:
    from defusedxml import DefusedXmlException, ElementTree

    if path.stat().st_size > MOST_XML_BYTES:
        raise InputError(f"{path} is beyond the limit of {MOST_XML_BYTES / 1e6:.0f} MB for a scan's description.")
    try:
        return ElementTree.parse(path).getroot()
    except DefusedXmlException as error:
        raise InputError(f"{path} declares XML entities, which are never expanded. No scanner writes them.") from error
    except ElementTree.ParseError as error:
        raise EOFError(f"its XML breaks off: {error}") from error


def _numbers(parent: Any, path: str) -> np.ndarray:
    found = parent.findall(".//" + "/".join(f"{{*}}{tag}" for tag in path.split("/")))
    return np.array([float(element.text) for element in found if (element.text or "").strip()])


def _impulse_response(root: Any, path: Path) -> np.ndarray | None:
    # A preset's element of that name only says whether it uses one.
    texts = [(element.text or "").strip() for element in root.findall(".//{*}ImpulseResponse")]
    stored = next((text for text in texts if text.lower() not in ("", "true", "false")), "")
    files = sorted(path.parent.glob("*.irf"), key=lambda file: file.stem != path.stem)
    data = files[0].read_bytes() if files else base64.b64decode(stored or "")
    if len(data) % 8:
        raise EOFError("the impulse response is cut off")
    pulse = np.frombuffer(data, "<f8").copy()
    if len(pulse) and pulse[0] > 500:
        pulse[0] -= 1000
    return pulse if pulse.any() else None


def declared_water(path: Any, coefficients: Any, wavelengths: int) -> dict[str, Any]:
    """The water's keys, with their units. Files mix metres and cm, whatever they say, but always use one for both."""
    if np.size(path) != 1 or np.size(coefficients) != wavelengths or not (np.ravel(coefficients) > 0).all():
        return {}
    length = float(np.ravel(path)[0])
    if not length > 0:
        return {}
    unit = "m" if length < LONGEST_PATH_IN_METRES else "cm"
    return {
        "water_path": f"{length}{unit}",
        "water_absorption": [f"{value}/{unit}" for value in np.ravel(coefficients)],
    }


def read(path: Path, _: ExitStack) -> Source:
    root, binary = _parsed(path), path.with_suffix(".bin")
    if not binary.is_file():
        raise InputError(f"{binary} does not exist, and it holds the scan's signals. Copy the whole folder.")
    positions = np.array([_numbers(one, "VALUE") for one in root.findall(".//{*}FRAME-DESC/{*}PROJECTION")])
    wavelengths, pulses = _numbers(root, "WAVELENGTHS/WAVELENGTH"), root.findall(".//{*}DataModelScanFrame")
    if not (len(positions) and len(wavelengths)):
        raise InputError(f"{path} lists no detectors or no wavelengths. Export the scan again.")
    frame = (len(wavelengths), len(positions), int([*_numbers(root, "RECORDED-LENGTH"), USUAL_SAMPLES][0]))
    size, pulse_bytes = binary.stat().st_size, 2 * prod(frame[1:])
    count = len(pulses) or -(-size // pulse_bytes)
    if size < max(count, len(wavelengths)) * pulse_bytes:
        expected = f"{max(count, len(wavelengths)) * pulse_bytes:,}"
        raise InputError(f"{binary} is cut off (truncated): it has {size:,} bytes of {expected}. Copy it again.")
    shape, notes = (count // len(wavelengths), *frame), []
    if count % len(wavelengths):
        notes.append("The scan stopped in the middle of its last frame, which was left out.")

    def per_frame(values: Any) -> np.ndarray | None:
        return np.reshape(values[: prod(shape[:2])], shape[:2]) if len(values) == count else None

    energies = [
        per_frame([value for pulse in pulses for value in _numbers(pulse, tag)[:1]])
        for tag in ("POWER", "OverallCorrectionFactor")
    ]
    usable = [values for values in energies if values is not None and (values > 0).all()]
    ticks = per_frame([int(one.get("timestamp")) for one in root.findall(".//{*}DataModelScanFrame/*[@timestamp]")])
    places = per_frame([value for pulse in pulses for value in _numbers(pulse, "Z-POS")[:1]])
    rate = root.find(".//{*}SAMPLING-FREQUENCY")
    coefficients = [
        float((one.text or "").strip() or one.get("coefficient", 0))
        for one in root.findall(".//{*}WATER-ABSORPTION-COEFFICIENT")
    ]
    water = declared_water(_numbers(root, "PATH-LENGTH-IN-WATER")[:1], coefficients, len(wavelengths))
    signals = Variable(
        "signals",
        shape,
        np.dtype("<u2"),
        lambda index: np.memmap(binary, "<u2", "r", shape=shape)[index],
        reads_parts=True,
        axes="fwdt",
        unit="m",
        facts={
            "detectors": positions,
            "wavelengths": wavelengths,
            "sampling_rate": None if rate is None else float(rate.text) * _PREFIXES[rate.get("unit-modifier", "M")],
            "impulse_response": _impulse_response(root, path),
            **water,
        },
        frame_facts={"pulse_energy": usable[0]} if usable else {},
        times=None if ticks is None else (ticks[:, 0] - ticks[0, 0]) / TICKS_PER_SECOND,
        positions=None if places is None else places[:, 0] / 1e3,
        notes=tuple(notes),
        warnings=("The pulse energies are not used, since some are zero or missing. Give --pulse-energy.",)
        * (not usable and len(wavelengths) > 1 and any(values is not None for values in energies)),
    )
    return source_of("iThera", [signals], signals="signals")
