"""Matrices in CSV or plain text, as people and spreadsheets save them. Each row is one x."""

from __future__ import annotations

import codecs
import csv
import re
import unicodedata
from collections.abc import Callable
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.source import MOST_VALUES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GAPS = {"", "na", "n/a", "null", "none", "-"}
_SPREADSHEET_ERROR = re.compile(r"#(n/a|[a-z/0]+[!?])", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.ASCII)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (",.", ".,")}
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\ufeff": None, "\u200b": None, "\x1a": None})

_WAVELENGTH = re.compile(r"(?:[^\W\d]\D*?)?(\d{3,4}(?:[.,]\d+)?)\s*[(\[_]?(?:nm)?[)\]]?", re.IGNORECASE)
SPREAD = r"(?<![a-z])(sd|std|stdev|stddev|sem|err|error|uncertainty|sigma)(?![a-z])|±"  # in a title, in lower case
SHORTEST, LONGEST = 400, 2000  # nm

Row = tuple[int, list[str]]


def decode(data: bytes) -> str | None:
    """The text, or None for binary data. Only titles could depend on a code page, and they are not used."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    return None if re.search("[\x00-\x08\x0e-\x19]", text) else unicodedata.normalize("NFKC", text).translate(_TIDY)


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    return not head.startswith((b"MATLAB", b"\x93NUMPY")) and decode(head) is not None


def read_text(path: Path) -> str:
    try:
        text = decode(path.read_bytes()) if path.stat().st_size <= 4 * MOST_VALUES else None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if text is None:
        raise InputError(f"{path} is not text, or is larger than {4 * MOST_VALUES / 1e9:.1f} GB.")
    return text


def _cell(text: str) -> str:
    # Spaces and apostrophes inside a number group its thousands; Fortran writes its exponent with a D.
    return re.sub(r"(?<=\d)d(?=[-+]?\d)", "e", re.sub(r"(?<=\d)[\s'’](?=\d{3}(\D|$))", "", text.strip().lower()))


def _split(lines: list[tuple[int, str]], tidy: Callable[[str], str] = _cell) -> tuple[list[Row], str | None]:
    """The cells, and the separator that most lines of numbers have."""
    numeric = [line for _, line in lines if re.search(r"\d", line)]
    sample = numeric[len(numeric) // 4 :][:50]
    separator = next((mark for mark in ";\t|," if 2 * sum(mark in line for line in sample) > len(sample)), None)
    if separator == ",":
        # In "1,5 2,5" it is the spaces that separate.
        spaced = [line.split() for line in sample if '"' not in line]
        if spaced and all(
            len(cells) > 1 and all(_NUMBER.fullmatch(c.lower()) and c[-1] != "," for c in cells) for cells in spaced
        ):
            separator = None
    if separator is None:
        return [(number, [tidy(cell.strip('"')) for cell in line.split()]) for number, line in lines], None
    cells = csv.reader((line.replace('="', '"') for _, line in lines), delimiter=separator, skipinitialspace=True)
    return [(number, [tidy(cell) for cell in row]) for (number, _), row in zip(lines, cells)], separator


def _is_data(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return numbers > 0 and numbers >= sum(cell not in _GAPS for cell in cells) - numbers


def _holds_units(cells: list[str]) -> bool:
    words = re.findall(r"[^\W\d]+", " ".join(cells).lower())
    return all(re.fullmatch(r"[cmnuμ]?([msjv]|mol)|a|u|au|arb|units?|od|t|l|per|[km]?hz", word) for word in words)


def _decimal_mark(rows: list[Row], path: Path, separator: str | None) -> str:
    """A mark is decimal if some number could not be using it to group thousands."""
    marked = [(number, cell) for number, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    for mark in ".,":
        if any(mark in cell and not _GROUPED[mark].fullmatch(cell) for _, cell in marked):
            return mark
    doubtful = [(number, cell) for number, cell in marked if "," in cell or ("." in cell and separator == ";")]
    if doubtful:
        number, cell = doubtful[0]
        raise InputError(
            f"In {path}, line {number}, the mark in {cell!r} could be decimal or could group thousands. "
            "Say which is the decimal mark: --decimal comma or --decimal point."
        )
    return "."


def _value(cell: str, mark: str, where: str) -> float:
    group = "," if mark == "." else "."
    try:
        plain = cell.replace(group, "") if _GROUPED[group].fullmatch(cell) else cell.replace(group, "?")
        return np.nan if cell in _GAPS else float(plain.replace(mark, "."))
    except ValueError:
        raise InputError(f"{where}: {cell[:30]!r} is not a number. Correct it, or leave the cell empty.") from None


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop row and column numbers, and outer columns that hold no number."""
    head = rows[0][1]
    cornered = not _NUMBER.fullmatch(head[0]) and _counts_up(head[1:])
    if cornered or _counts_up(head):
        notes.append(f"Line {rows[0][0]} numbers the columns, and was left out.")
        rows = rows[1:]
    first = [cells[0] for _, cells in rows]
    if _counts_up(first):
        notes.append("The first column numbers the rows, and was left out.")
        rows = [(number, cells[1:]) for number, cells in rows]
    columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
    used = [k for k, column in enumerate(columns) if any(map(_NUMBER.fullmatch, column))] or [0]
    if used[-1] + 1 - used[0] < len(rows[0][1]):
        notes.append("Columns with no number, at the start or the end of the lines, were left out.")
    return [(number, cells[used[0] : used[-1] + 1]) for number, cells in rows]


def _rows_of(path: Path, tidy: Callable[[str], str] = _cell) -> tuple[list[Row], str | None]:
    """Without blank lines and comments; and their separator."""
    lines = enumerate(_SPREADSHEET_ERROR.sub("nan", read_text(path)).splitlines(), 1)
    rows, separator = _split([(k, line) for k, line in lines if line.strip() and line.lstrip()[0] not in "#%"], tidy)
    return [(number, cells) for number, cells in rows if any(cells)], separator


class TextTable:
    """A table of words and numbers, for readers that find their own way in it. `rows` keep their line numbers."""

    def __init__(self, path: Path, decimal: str | None = None) -> None:
        self._path, self._decimal = path, decimal
        self.rows, self._separator = _rows_of(path, str.strip)

    @staticmethod
    def is_number(cell: str) -> bool:
        return bool(_NUMBER.fullmatch(_cell(cell)))

    def titles_above(self, row: int) -> list[str]:
        """With their units, if those have a line of their own."""
        above = [cells for _, cells in self.rows[max(row - 2, 0) : row]]
        if len(above) == 2 and len(above[0]) == len(above[1]) and _holds_units(above[1]):
            return [title if _cell(unit) in _GAPS else f"{title} ({unit})" for title, unit in zip(*above)]
        return above[-1] if above else []

    def titled_numbers(self) -> tuple[list[str], np.ndarray]:
        """The titles, if there are any, and the numbers below them. Columns that hold no number are left out."""
        data = [k for k, (_, cells) in enumerate(self.rows) if _is_data(list(map(_cell, cells)))]
        if not data:
            raise InputError(f"{self._path} holds no numbers.")
        first = data[0]
        # Wavelengths are titles too, if a word or a gap stands before them.
        if len(data) > 1 and not self.is_number(self.rows[first][1][0]) and self.is_number(self.rows[first + 1][1][0]):
            first += 1
        rows = self.rows[first:]
        columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
        used = [k for k, column in enumerate(columns) if any(map(self.is_number, column))]
        for number, cells in rows:
            if len(cells) <= used[-1] or any(_cell(cells[k]) in _GAPS | {"nan"} for k in used):
                raise InputError(f"{self._path}, line {number}, lacks a value. Fill in every cell.")
        header = self.titles_above(first)
        if self._separator is None:  # a title's unit stands apart from it
            header = re.findall(r"[^\s(\[]+(?:\s*(?:[(\[][^)\]]*[)\]]|nm\b))?", " ".join(header))
        titles = [header[k] for k in used] if len(header) > used[-1] else []
        return titles, self.numbers([(number, [cells[k] for k in used]) for number, cells in rows])

    def numbers(self, rows: list[Row]) -> np.ndarray:
        """Of some equally long rows, with NaN for empty cells."""
        rows = [(number, list(map(_cell, cells))) for number, cells in rows]
        return _numbers(rows, self._path, self._separator, self._decimal)


def _numbers(rows: list[Row], path: Path, separator: str | None, decimal: str | None) -> np.ndarray:
    mark = {"point": ".", "comma": ","}[decimal] if decimal else _decimal_mark(rows, path, separator)
    return np.array([[_value(cell, mark, f"{path}, line {number}") for cell in cells] for number, cells in rows])


def read_matrix(path: Path, decimal: str | None = None) -> tuple[np.ndarray, list[str]]:
    """The numbers, with NaN for empty cells, and notes on what was left out. `decimal` is "point" or "comma"."""
    rows, separator = _rows_of(path)
    data = [k for k, (_, cells) in enumerate(rows) if _is_data(cells)]
    if len(data) < 2:
        raise InputError(f"{path} is text, but holds no matrix of numbers. Give one row per line.")
    # A title such as "2024 06" has numbers too, but not a row's worth.
    width = np.median([len(rows[k][1]) for k in data])
    first = next(k for k in data if 2 * len(rows[k][1]) > width)
    skipped = [number for number, _ in rows[:first] + rows[data[-1] + 1 :]]
    notes = (
        [f"Line(s) {', '.join(map(str, skipped[:8]))} hold no row of numbers, and were left out."] if skipped else []
    )
    rows = _without_labels(rows[first : data[-1] + 1], notes)
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values, but line {rows[0][0]} has {len(rows[0][1])}. "
                "The file may be truncated; every row must be complete."
            )
    return _numbers(rows, path, separator, decimal), notes


def _remark_columns(lines: list[str]) -> int:
    """How many columns follow the last one that holds numbers."""
    rows = _split([(0, line) for line in lines if line.strip() and line.lstrip()[0] not in "#%"])[0]
    columns = list(zip_longest(*(cells for _, cells in rows if _is_data(cells)), fillvalue=""))
    worded = takewhile(lambda column: not any(map(_NUMBER.fullmatch, column)), reversed(columns))
    return sum(map(any, worded))


def column_titles(path: Path, count: int) -> tuple[str, ...]:
    """Those of the last line of words above a table that has one for each of its `count` columns, in lower case."""
    with path.open("rb") as file:
        lines = (decode(file.read(1 << 16)) or "").lower().splitlines()[:30]
    titles, remarks = tuple[str, ...](), _remark_columns(lines)
    for line in (line.lstrip("#% ") for line in lines if line.strip()):
        splits = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ";\t|,"]
        splits.append(re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line))
        worded = ([cell.strip() for cell in cells if cell.strip()] for cells in splits)
        numbered = (c[: max(len(c) - remarks, count)] for c in worded)
        cells = next((c for c in numbered if len(c) in (count, count + 1)), [])[-count:]
        if cells and not any(_NUMBER.fullmatch(_cell(cell)) for cell in cells):
            units = _holds_units(cells)
            titles = tuple(map(" ".join, zip(titles, cells))) if titles and units else tuple(cells)
    return titles


def wavelength_in(cell: str) -> float | None:
    """Such as "760", "760 nm" or "PA_760"."""
    found = _WAVELENGTH.fullmatch(cell) or re.fullmatch(r"(\d[.,]?\d*e\+?0*[23])", cell.lower())
    value = float(found[1].replace(",", ".")) if found else 0
    return value if SHORTEST <= value <= LONGEST else None


def length_in(title: str) -> str | None:
    found = re.search(r"(?<![a-z])([cmuμ]?m)(?![a-z])", title)
    return found and found[1].replace("μ", "u")


def named_positions(titles: tuple[str, ...], positions: np.ndarray) -> tuple[np.ndarray, str | None]:
    """With the columns as x, y and z if the titles name them so; and their unit, if the titles have one."""
    bare = [re.sub(r"pos(ition)?|coord\w*|element|sensor|detector", " ", title) for title in titles]
    found = [re.findall(r"(?<![a-z])[xyz](?![a-z])", title) for title in bare]
    columns = sorted((names[0], k) for k, names in enumerate(found) if len(names) == 1)
    if len(dict(columns)) == len(columns) > 1:
        positions, bare = positions[..., [k for _, k in columns]], [bare[k] for _, k in columns]
    units = [length_in(title) for title in bare]
    if not any(units):
        return positions, None
    unit = next(filter(None, units))
    return positions * [CENTIMETRES[own or unit] / CENTIMETRES[unit] for own in units], unit
