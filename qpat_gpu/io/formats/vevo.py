"""FUJIFILM VisualSonics' Vevo: its raw export, and the struct that its MATLAB functions make of that. Lengths are in
mm.

The export is NAME.raw.pamode, with its sizes in NAME.raw.xml and perhaps an ultrasound in NAME.raw.bmode. After the
file's header, each image has a header of its own, and then its lines, each from the probe downward. The layout is
that which github.com/noahbstern/L-JA_Characterization and github.com/realalikamali/VevoRawReader read.
"""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.pixel_geometry import VOLUME, scaling
from qpat_gpu.io.source import MOST_VALUES, ULTRASOUND, Source, Variable, rounded
from qpat_gpu.io.sweeps import in_sweeps

FILE_HEADER, IMAGE_HEADER = 40, 56  # bytes
FIRST_WITH_WAVELENGTHS = 10  # the version of the F2's files
FULL_ENERGY = 65535
_HEADER_FIELDS = {"milliseconds": ("<f8", 4), "wavelength": ("<u4", 24), "most": ("<f4", 28), "quadrants": ("4<u2", 32)}
OXY_HEMO = "was taken in Oxy-Hemo mode, which keeps only the scanner's own sO2 and HbT. Scan in Spectro or Single mode."
ENERGIES = (
    "The images are divided by the pulses' energies in the file. If the scanner has done so, give --pulse-energy 1."
)


class _Field(NamedTuple):
    depths: np.ndarray
    widths: np.ndarray


def _placed(image: Variable, field: _Field) -> Variable:
    """Its last two axes are the field's. The two modes share their coordinates."""
    steps = [rounded(np.ptp(axis) / (len(axis) - 1)) for axis in field]
    starts, leading = [float(axis[0]) for axis in field], (0.0,) * (len(image.shape) - 2)
    affine = scaling(steps, starts)
    return replace(image, unit="mm", steps=(*leading, *steps), starts=(*leading, *starts), affine=affine, space=VOLUME)


def _ultrasound(image: np.ndarray, field: _Field) -> dict[str, Variable]:
    return {ULTRASOUND: _placed(Variable.holding(ULTRASOUND, image, is_part=True), field)}


def _scan(stack: Variable, field: _Field, wavelengths: Any, energies: Any, milliseconds: Any) -> Variable:
    """`stack` is (images, depth, width), and `energies` (images, quadrants)."""
    stack = replace(_placed(stack, field), facts={"calibrated": False})
    times = None if milliseconds is None else np.ravel(milliseconds) / 1000
    if wavelengths is None or not np.all(wavelengths):
        return replace(stack, meanings="fxy", times=times)
    if energies is not None:
        # A quadrant that was not acquired has no energy.
        energies = energies.reshape(stack.shape[0], -1)
        energies = energies.sum(axis=1) / (energies > 0).sum(axis=1).clip(1)
    scan = in_sweeps(stack, 0, np.ravel(wavelengths).astype(float), energies, times)
    is_partly_logged = energies is not None and energies.any() and not energies.all()
    return replace(
        scan,
        axes="fwxy",
        notes=(*scan.notes, *[ENERGIES] * bool(scan.frame_facts)),
        warnings=("Some pulses have no energy in the file, so none of the energies are used.",)
        * bool(is_partly_logged),
    )


def raw_file_of(path: Path) -> Path | None:
    """The photoacoustic file, if `path` is it or its description."""
    if path.name.lower().endswith(".raw.xml"):
        return next((one for end in (".pamode", ".3d.pamode") if (one := path.with_suffix(end)).exists()), None)
    return path if path.suffix.lower() == ".pamode" else None


def _parameters(path: Path) -> dict[str, str]:
    from defusedxml import ElementTree

    description = path.with_name(path.stem.removesuffix(".3d") + ".xml")
    if not description.exists():
        raise InputError(f"{path} needs its description {description.name} beside it. Copy the whole export.")
    return {one.get("name"): one.get("value") for one in ElementTree.parse(description).iter("parameter")}


def _field(parameters: dict[str, str], mode: str, path: Path) -> _Field:
    def number(name: str) -> float:
        if f"{mode}/{name}" not in parameters:
            raise InputError(f"The description of {path} lacks {mode}/{name}. Export the scan again.")
        return float(parameters[f"{mode}/{name}"].replace(",", "."))

    samples, lines, centre = (
        int(number("Samples")),
        int(number("Lines")),
        f"{mode}/Centre" in parameters and number("Centre"),
    )
    if not (min(samples, lines) > 1 and samples * lines <= MOST_VALUES):
        raise InputError(f"The description of {path} declares {samples} samples and {lines} lines, which is no image.")
    depths = np.linspace(number("Depth-Offset"), number("Depth"), samples)
    return _Field(depths, centre + number("Width") * np.linspace(-0.5, 0.5, lines))


def _records(path: Path, field: _Field, pixel: str) -> np.ndarray:
    """One per image: the fields of its header, and its lines."""
    lines = np.dtype((pixel, (len(field.widths), len(field.depths))))
    fields = _HEADER_FIELDS | {"lines": (lines, IMAGE_HEADER)}
    formats, offsets = zip(*fields.values())
    record = np.dtype({"names": list(fields), "formats": formats, "offsets": offsets})
    count, rest = divmod(path.stat().st_size - FILE_HEADER, record.itemsize)
    if count < max(int(np.fromfile(path, "<u4", 2)[-1]), 1) or rest:
        raise EOFError("its size does not fit its description")
    return np.memmap(path, record, "r", FILE_HEADER, (count,))


def read_raw(path: Path) -> Source:
    parameters = _parameters(path)
    if "oxy" in parameters.get("Pa-Mode/Acquisition-Mode", "").lower():
        raise InputError(f"{path} {OXY_HEMO}")
    field = _field(parameters, "Pa-Mode", path)
    records, underlay, notes = _records(path, field, "<u2"), {}, []
    if (ultrasound := path.with_suffix(".bmode")).exists():
        try:
            own = _field(parameters, "B-Mode", path)
            is_wide = (
                ultrasound.stat().st_size
                >= 4 * len(own.depths) * len(own.widths) * int(np.fromfile(ultrasound, "<u4", 2)[-1])
                > 0
            )
            underlay = _ultrasound(_records(ultrasound, own, "<f4" if is_wide else "u1")["lines"][0].T, own)
        except (InputError, EOFError, IndexError):
            notes.append(f"{ultrasound.name} does not fit its description, so there is no underlay.")

    images = records["lines"].transpose(0, 2, 1)
    stack = Variable("image", images.shape, images.dtype, images.__getitem__, reads_parts=True, notes=tuple(notes))
    wavelengths = records["wavelength"] if np.fromfile(path, "<u4", 1)[0] >= FIRST_WITH_WAVELENGTHS else None
    energies = records["quadrants"] * records["most"][:, None].astype(float) / FULL_ENERGY
    scan = _scan(stack, field, wavelengths, energies, records["milliseconds"])
    if ".3d." in path.name.lower() and "3D-Step-Size" in parameters:
        scan = replace(scan, positions=1e-3 * float(parameters["3D-Step-Size"]) * np.arange(scan.shape[0]))
    return Source(
        "Vevo", {"image": scan} | underlay, "image", rows_run_down=True, ultrasound=next(iter(underlay), None)
    )


def _structs(source: Source) -> list[str]:
    prefixes = [name.removesuffix("Data") for name in source.variables if name.rpartition("/")[2] == "Data"]
    return [prefix for prefix in prefixes if {f"{prefix}Width", f"{prefix}Depth"} <= source.variables.keys()]


def recognises(source: Source) -> bool:
    return any(f"{prefix}Wavelength" in source.variables for prefix in _structs(source))


def read(source: Source) -> Source:
    def value(name: str) -> Any:
        return source.variables[name].read() if name in source.variables else None

    def field_of(prefix: str) -> _Field:
        return _Field(*(value(prefix + name).reshape(-1).astype(float) for name in ("Depth", "Width")))

    own, *others = sorted(_structs(source), key=lambda prefix: f"{prefix}Wavelength" not in source.variables)
    if "oxy" in str(value(f"{own}AcqMode")).lower():
        raise InputError(f"This Vevo scan {OXY_HEMO}")
    stack, field, underlay = source.variables[f"{own}Data"], field_of(own), {}
    if len(stack.shape) == 2:
        stack = Variable.holding(stack.name, stack.read()[None])
    elif not stack.is_stack:  # the cells were joined along a third axis
        stack = Variable.holding(stack.name, np.moveaxis(stack.read(), -1, 0))
    if stack.shape[1:] != tuple(map(len, field)) or np.size(value(f"{own}Wavelength")) != stack.shape[0]:
        return source
    for prefix in (prefix for prefix in others if f"{prefix}Wavelength" not in source.variables):
        ultrasound = field_of(prefix)
        underlay = _ultrasound(value(f"{prefix}Data").reshape(-1, *map(len, ultrasound))[0], ultrasound)
    wavelengths, energies, times = (value(own + name) for name in ("Wavelength", "Energy", "Timestamp"))
    scan = _scan(stack, field, wavelengths, energies, times)
    rest = {name: one for name, one in source.variables.items() if one.is_image or not (own and name.startswith(own))}
    rest.pop("Wavelength", None)
    return replace(
        source,
        format=f"Vevo ({source.format})",
        variables=rest | {scan.name: scan} | underlay,
        default=scan.name,
        ultrasound=next(iter(underlay), None),
    )
