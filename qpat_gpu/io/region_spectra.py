"""A table of regions' spectra, with the wavelengths in its header or in a column.

In a long table each line has one region at one wavelength."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.text import SPREAD, Row, TextTable, wavelength_in

WAVELENGTH_TITLE = r"wave|lambda|λ|wl\b|\W*nm\W*$"
AVERAGES = [rf"(?<![a-z])({words})(?![a-z])" for words in ("mean|average|avg", "median")]  # the first is preferred
NO_AVERAGE = rf"{SPREAD}|(?<![a-z])(min|max|minimum|maximum|area|count|pixels|var|variance)(?![a-z])"
STATISTIC = "|".join([*AVERAGES, NO_AVERAGE])
TOTAL = r"(grand )?(total|sum)\W*"
REGION_TITLE = r"(?<![a-z])(roi|region|name|label|segment|organ|vessel|id)"
OCCASION_TITLE = r"(?<![a-z])(frame|time|scan|run|slice|animal|mouse|subject|file)"


class RegionSpectra(NamedTuple):
    names: list[str]
    wavelengths: np.ndarray
    spectra: np.ndarray  # (regions, wavelengths)
    notes: list[str]


def _complete(rows: list[Row], width: int, path: Path) -> list[Row]:
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}, line {number}, has {len(cells)} cells where {width} are expected. Correct it.")
    return rows


def _subject(title: str) -> str:
    """What a title says besides its statistic."""
    return re.sub(STATISTIC, " ", title.lower()).strip(" _-.:()[]")


def _averages(titles: list[str], subjects: list[object]) -> list[int]:
    """Of several titles with one subject, as Mean_700 and SD_700 have, only the average's."""
    kept = []
    for k, title in enumerate(map(str.lower, titles)):
        rivals = [other.lower() for other, subject in zip(titles, subjects) if subject == subjects[k]]
        best = next((words for words in AVERAGES if any(re.search(words, one) for one in rivals)), None)
        is_beside_better = len(rivals) > 1 and (not re.search(best, title) if best else re.search(NO_AVERAGE, title))
        if not is_beside_better and (subjects[k] or not re.search(NO_AVERAGE, title)):
            kept.append(k)
    return kept


def _wavelength_of(title: str) -> float | None:
    return wavelength_in(title) or wavelength_in(_subject(title))


def _a_row_per_region(table: TextTable, header_at: int, path: Path) -> RegionSpectra:
    header = table.rows[header_at][1]
    below = table.rows[header_at + 1 :]
    has_units = len(below) > 1 and not any(map(table.is_number, below[0][1]))
    rows = _complete(below[has_units:], len(header), path)
    wavelengths = list(map(_wavelength_of, header))
    spectral = [k for k in _averages(header, list(wavelengths)) if wavelengths[k]]
    spectra = table.numbers([(number, [cells[k] for k in spectral]) for number, cells in rows])
    measured = {k for _, cells in rows for k, cell in enumerate(cells) if table.is_number(cell) and not cell.isdigit()}
    worded = [k for k in range(len(header)) if k not in measured and not wavelengths[k]]
    titled = [k for k in worded if re.search(REGION_TITLE, header[k].lower())]
    naming = [k for k in worded if k < spectral[0]] or titled[:1]
    names = [" ".join(filter(None, (cells[k] for k in naming))) for _, cells in rows]
    unused = [
        cell or f"column {k + 1}"
        for k, cell in enumerate(header)
        if k not in spectral + naming and (cell or k in measured)
    ]
    notes = [f"These columns hold no mean at a wavelength, and were left out: {', '.join(unused)}."] if unused else []
    return RegionSpectra(names, np.array([wavelengths[k] for k in spectral]), spectra, notes)


def _a_column_per_region(table: TextTable, first: int, path: Path) -> RegionSpectra:
    width = max(k + 1 for _, cells in table.rows[first:] for k, cell in enumerate(cells) if cell)
    rows = _complete(table.rows[first:], width, path)
    header = table.titles_above(first)
    names = header[1:width] if len(header) >= width else [""] * (width - 1)
    used = [k for k in range(1, width) if any(table.is_number(cells[k]) for _, cells in rows)]
    if not used:
        raise InputError(f"{path} has no column of numbers beside its wavelengths.")
    spectra = table.numbers([(number, [cells[k] for k in used]) for number, cells in rows]).T
    unused = [names[k - 1] or f"column {k + 1}" for k in range(1, width) if k not in used]
    notes = [f"These columns hold no number, and were left out: {', '.join(unused)}."] * bool(unused)
    wavelengths = np.array([wavelength_in(cells[0]) for _, cells in rows])
    return RegionSpectra([names[k - 1] for k in used], wavelengths, spectra, notes)


def _column_of_values(titles: list[str], numeric: list[int], path: Path) -> int:
    columns = [k for k in numeric if not re.search(NO_AVERAGE, titles[k])]
    averages = ([k for k in columns if re.search(words, titles[k])] for words in AVERAGES)
    if len(columns := next(filter(None, averages), columns)) != 1:
        raise InputError(f"{path} must have one column of values beside the regions and wavelengths. Title it Mean.")
    return columns[0]


def _letters(name: str) -> str:
    """A number keeps its sign and its point."""
    return re.sub(r"(?![-.]\d)[\W_]", "", name.casefold())


def _filled_down(cells: list[str]) -> list[str]:
    """A spreadsheet may give a name only on its first line."""
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def _a_row_per_value(table: TextTable, first: int, path: Path) -> RegionSpectra | None:
    """None unless the table is a long one. Its wavelengths are in its first column."""
    titles = [title.lower() for title in table.titles_above(first)]
    while titles and not titles[-1]:
        titles.pop()
    if len(titles) < 3:
        return None
    rows = _complete(table.rows[first:], len(titles), path)
    columns = [[cells[k] for _, cells in rows] for k in range(len(titles))]
    own_wavelengths = list(map(wavelength_in, columns[0]))
    repeats = len(set(own_wavelengths)) < len(rows)
    numeric = [k for k in range(1, len(titles)) if any(map(table.is_number, columns[k]))]
    counting = [k for k in numeric if repeats and re.search(f"{REGION_TITLE}|{OCCASION_TITLE}|^$", titles[k])]
    counting = [k for k in counting if not re.search(STATISTIC, titles[k])]
    naming = [k for k in range(1, len(titles)) if any(columns[k]) and k not in numeric or k in counting and titles[k]]
    # A column that counts the lines, or the seconds, tells no regions apart.
    naming = [k for k in naming if len(set(columns[k])) < len(rows)]
    if not naming or not (repeats or re.search(REGION_TITLE, " ".join(titles[k] for k in naming))):
        return None

    of_values = _column_of_values(titles, [k for k in numeric if k not in counting], path)
    values = table.numbers([(number, [cells[of_values]]) for number, cells in rows])[:, 0]
    telling = [k for k in naming if len(set(columns[k])) > 1] or naming
    own_names = [" ".join(words).strip() for words in zip(*(_filled_down(columns[k]) for k in telling))]
    spellings: dict[str, str] = {}
    own_names = [spellings.setdefault(_letters(name), name) for name in own_names]
    names, wavelengths = list(dict.fromkeys(own_names)), list(dict.fromkeys(own_wavelengths))
    spectra = np.full((len(names), len(wavelengths)), np.nan)
    for (number, _), name, nm, value in zip(rows, own_names, own_wavelengths, values):
        if not np.isnan(spectra[place := (names.index(name), wavelengths.index(nm))]):
            raise InputError(f"{path}, line {number}, has {name} at {nm:g} nm a second time. Keep one, or their mean.")
        spectra[place] = value
    return RegionSpectra(names, np.array(wavelengths), spectra, [])


def _runs_one_way(wavelengths: list[float | None]) -> bool:
    steps = np.diff([value for value in wavelengths if value])
    return bool((steps >= 0).all() or (steps <= 0).all())


def _put_wavelengths_first(table: TextTable) -> bool:
    """Whether a column is titled as theirs."""
    for row, (_, titles) in enumerate(table.rows):
        titled = [k for k, title in enumerate(titles) if re.match(WAVELENGTH_TITLE, title, re.IGNORECASE)]
        if len(titled) == 1 and not any(map(wavelength_in, titles)):
            for _, cells in table.rows[row:]:
                if len(cells) > titled[0]:
                    cells.insert(0, cells.pop(titled[0]))
            return True
    return False


def _as_laid_out(table: TextTable, path: Path) -> RegionSpectra:
    is_titled = _put_wavelengths_first(table)
    down = [wavelength_in(cells[0]) for _, cells in table.rows]
    first = next((k for k in range(len(down) - 1) if all(down[k:])), None)
    across = [list(map(_wavelength_of, cells)) for _, cells in table.rows[:-1]]
    header_at = next((k for k, found in enumerate(across) if sum(map(bool, found)) > 1), None)

    if is_titled and first is None and sum(map(bool, down)) > 1:
        number, cells = next(row for row, nm in list(zip(table.rows, down))[::-1] if not nm)
        raise InputError(f"{path}, line {number}: {cells[0]!r} is no wavelength in nm. Correct it, or delete the line.")
    # Brightnesses can look like wavelengths, but they lie below a header, and seldom run one way.
    if first is not None and header_at is not None:
        in_header = header_at < first or (header_at == 0 and _runs_one_way(across[0]) and all(across[0]))
        if in_header and header_at == first and _runs_one_way(down):
            raise InputError(f"In {path}, both the first line and the first column look like nm. Name the regions.")
        first = None if in_header else first
    if first is not None and len(table.rows[first][1]) > 1:
        return _a_row_per_value(table, first, path) or _a_column_per_region(table, first, path)
    if header_at is None:
        raise InputError(f"{path} needs two wavelengths or more, in nm, in its header or in its first column.")
    return _a_row_per_region(table, header_at, path)


def _drop_total(table: TextTable) -> list[str]:
    """A spreadsheet's last line may sum the others."""
    if len(table.rows) < 4 or not any(re.fullmatch(TOTAL, cell.lower()) for cell in table.rows[-1][1][:2]):
        return []
    return [f"Line {table.rows.pop()[0]} is a total, and was left out."]


def read_region_spectra(path: Path, decimal: str | None = None) -> RegionSpectra:
    table = TextTable(path, decimal)
    notes, found = _drop_total(table), _as_laid_out(table, path)
    kept = _averages(found.names, [_subject(name) or (name == "") for name in found.names])
    names, spectra = [found.names[k] or f"region {number}" for number, k in enumerate(kept, 1)], found.spectra[kept]
    if len(kept) < len(found.names):
        notes.append(f"These are no means, and were left out: {', '.join(np.delete(found.names, kept))}.")
    if len(set(found.wavelengths.tolist())) < len(found.wavelengths):
        notes.append("Some wavelengths repeat, and are fitted together. If they are of several regions, name those.")
    if gappy := [name for name, spectrum in zip(names, spectra) if np.isnan(spectrum).any()]:
        notes.append(f"These lack a value at some wavelength: {', '.join(gappy)}.")
    return RegionSpectra(names, found.wavelengths, spectra, found.notes + notes)


def _bare_name(name: str) -> str:
    return _letters(re.sub("skin|above|over", "", _subject(name)))


def skin_of_each(regions: RegionSpectra, skin: RegionSpectra, path: Path) -> tuple[np.ndarray, list[str]]:
    """The skin's spectra in the order of the regions and their wavelengths, paired by name; and warnings."""
    if not np.array_equal(skin.wavelengths, regions.wavelengths):
        own = skin.wavelengths.tolist()
        if len(set(own)) < len(own) or not set(regions.wavelengths.tolist()) <= set(own):
            raise InputError(f"{path} must have each of the regions' wavelengths, once.")
        skin = skin._replace(spectra=skin.spectra[:, [own.index(nm) for nm in regions.wavelengths.tolist()]])
    wanted, named = (list(map(_bare_name, one.names)) for one in (regions, skin))
    if len(named) == 1 or wanted == named:
        return skin.spectra, []
    if not set(wanted) & set(named):
        return skin.spectra, [f"{path} names none of the regions, so its spectra are paired with them in their order."]
    for name, bare in zip(regions.names, wanted):
        if named.count(bare) != 1:
            raise InputError(f"{path} has {named.count(bare)} spectra for {name!r}. Give it one, under that name.")
    return skin.spectra[list(map(named.index, wanted))], []
