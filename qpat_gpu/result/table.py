"""Rows of values by name, and their CSV file."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.atomic import atomically
from qpat_gpu.version import FORMAT_VERSION

OPTICS = ("absorption", "reduced_scattering", "visibility")
MOSTLY_NEIGHBOURS = 0.4  # the share of foreign signal from which a region is marked
DIM_MARK = "*"
DIM_REMARK = f"{DIM_MARK} Dim: much of its signal may come from its neighbours."
LEAST_SATURATION_SPAN = 10.0  # points, that a chart's axis covers


def _cell(value: Any) -> Any:
    """A spreadsheet would run a cell that starts like a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return f"{value:.7g}" if isinstance(value, float) else value


def write_csv(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    stamped, text = [row | {"format_version": FORMAT_VERSION} for row in rows], io.StringIO()
    columns = [name for name in dict.fromkeys(name for row in stamped for name in row) if name != "format_version"]
    writer = csv.DictWriter(text, [*columns, "format_version"])
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in stamped)
    with atomically(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _with_interval(row: dict[str, Any], name: str, layout: str = ".3g", factor: float = 1.0) -> str:
    value, low, high = (row.get(name + ending) for ending in ("", "_low", "_high"))
    if value is None:
        return ""
    return f"{factor * value:{layout}}" + (
        "" if low is None or high is None else f" ({factor * low:{layout}} to {factor * high:{layout}})"
    )


def substances_in(row: dict[str, Any]) -> list[str]:
    """The columns of the saturation, the blood and each dye."""
    names = [name for name in row if f"{name}_low" in row and not name.endswith("_change")]
    return [name for name in names if name.removesuffix("_per_cm") not in OPTICS]


def on_screen(unit: str) -> tuple[str, float]:
    """The unit in which coefficients are shown, and the factor on them."""
    return "cm", 1 / CENTIMETRES[unit]


def quantities(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """What a study plots, the changes first: each column, what it is "of", its title, the factor to its unit, and its
    axis' least span."""
    rows = [row for row in rows if row["absorption"] is not None]
    known = {"oxygen_saturation": ("sO₂", "%", 100), "total_haemoglobin": ("Blood", "% of volume", 100)}
    changes, values = [], []

    def described(column: str, title: str, factor: float, of: str) -> dict[str, Any]:
        typical = factor * max(row.get(of) or 0 for row in rows)
        span = LEAST_SATURATION_SPAN if of == "oxygen_saturation" else typical / 5
        return {"column": column, "of": of, "title": title, "factor": factor, "span": span}

    for name in substances_in(rows[0]) if rows else ():
        title, unit, factor = known.get(
            name, ("ICG" if name == "icg" else name, rows[0].get(f"{name}_unit", "share"), 1)
        )
        values.append(described(name, f"{title}, {unit}", factor, name))
        if any(f"{name}_change" in row for row in rows):
            unit = "points" if name == "oxygen_saturation" else unit
            changes.append(described(f"{name}_change", f"Change of {title}, {unit}", factor, name))
    absorption = [described("absorption_per_cm", "Absorption, 1/cm", 1, "absorption_per_cm")] if rows else []
    if any("absorption_per_cm_change" in row for row in rows):
        changes.append(described("absorption_per_cm_change", "Change of absorption, 1/cm", 1, "absorption_per_cm"))
    return changes + values + absorption


def _is_dim(row: dict[str, Any]) -> bool:
    return bool(row.get("neighbour_share", 0) >= MOSTLY_NEIGHBOURS)


def _marked_name(row: dict[str, Any]) -> str:
    remarks = " (not blood)" * (row.get("is_blood") is False) + " (sO₂ given)" * bool(row.get("saturation_is_given"))
    return str(row["name"]) + f" {DIM_MARK}" * _is_dim(row) + remarks


def aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in lines)


def html_table(lines: list[list[str]]) -> str:
    """The first line is the header."""
    rows = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line)
        for line, tag in zip(lines, ["th", *["td"] * len(lines)])
    ]
    return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"


class Table(list[dict[str, Any]]):
    """One dictionary per region and wavelength, as `pandas.DataFrame` takes them. `print` lays them out."""

    def save(self, path: str | PathLike[str]) -> None:
        """Write a CSV file."""
        write_csv(Path(path), self)

    def layouts(self) -> list[list[list[str]]]:
        """For people: the regions' blood if there is any, then their optics. Each has a header and its rows."""
        dyes = substances_in(self[0])[2:] if self else []
        size, size_title = ("volume_mm3", "mm³") if self and "volume_mm3" in self[0] else ("area_mm2", "mm²")
        blood = [["Region", size_title, "Saturation, %", "From the raw image", "Blood, % of volume"]]
        blood[0] += [f"{name}, {self[0][f'{name}_unit']}" for name in dyes]
        for row in {row["label"]: row for row in self if "oxygen_saturation" in row}.values():
            saturations = (
                _with_interval(row, name, ".1f", 100) for name in ("oxygen_saturation", "raw_oxygen_saturation")
            )
            blood.append(
                [
                    _marked_name(row),
                    f"{row[size]:.3g}",
                    *saturations,
                    _with_interval(row, "total_haemoglobin", factor=100),
                ]
            )
            blood[-1] += [_with_interval(row, name) for name in dyes]
        optics = [["Region", "nm", "Absorption, 1/cm", "Reduced scattering, 1/cm", "Visibility"]]
        for row in self:
            values = (_with_interval(row, f"{name}_per_cm") for name in OPTICS[:2])
            optics.append(
                [_marked_name(row), _with_interval(row, "wavelength", "g"), *values, f"{row['visibility']:.2f}"]
            )
        return [lines for lines in (blood, optics) if len(lines) > 1]

    def caption(self) -> str:
        return "Medians, with 90% intervals in brackets." + f" {DIM_REMARK}" * any(map(_is_dim, self))

    def _repr_html_(self) -> str:
        return "".join(map(html_table, self.layouts()))

    def __str__(self) -> str:
        return "\n\n".join(map(aligned, self.layouts()))


class SpectraTable(Table):
    """One row per region, from its spectrum alone."""

    def layouts(self) -> list[list[list[str]]]:
        lines = [["Region", "Saturation, %", "By plain unmixing", ""]]
        for row in self:
            found, plain = (_with_interval(row, f"{kind}oxygen_saturation", ".1f", 100) for kind in ("", "raw_"))
            lines.append([row["name"], found, plain, "" if row["is_blood"] else "not blood"])
        return [lines]


class DriftTable(Table):
    """One dictionary per quantity of a scanner."""

    def layouts(self) -> list[list[list[str]]]:
        lines = [["", "Change", "Repeats within", "", ""]]
        for row in self:
            unit = row["unit"] if row["unit"] in ("%", "") else f" {row['unit']}"
            change = f"{row['change']:+.1f}{unit}" if unit else f"{row['change']:.0f}"
            within = f"{row['repeatability']:.1f}{unit}" if unit else ""
            lines.append([row["quantity"], change, within, "changed" * row["has_changed"], row["remark"]])
        return [lines]

    def caption(self) -> str:
        changed = ", ".join(row["quantity"] for row in self if row["has_changed"])
        verdict = f"Changed: {changed}." if changed else "Nothing has changed by more than in a repeated scan."
        return f"{verdict} This holds for one phantom: two differ by their stated values' errors too."
