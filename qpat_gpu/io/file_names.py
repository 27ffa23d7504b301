"""Files in the order that their names give: recon_700.mat and recon_850.mat, or frame_2.npz and frame_10.npz."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.io.ordering import counting_order, doubts_of_dashes, named_wavelengths, paired_wavelengths


class NamedFiles(NamedTuple):
    paths: list[Path]
    wavelengths: Any = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def by_numbers(paths: list[Path]) -> NamedFiles:
    ordered = [paths[k] for k in counting_order(list(map(str, paths)))]
    note = f"The files are put in the order of the numbers in their names: {', '.join(p.name for p in ordered[:3])}, …"
    doubts = doubts_of_dashes([path.name for path in paths], [path.name for path in ordered])
    return NamedFiles(ordered, notes=(note,) * (ordered != paths), warnings=doubts)


def by_named_wavelengths(paths: list[Path], listed: Any) -> NamedFiles | None:
    """The files in the order of the `listed` wavelengths, or else of their own. None if the names have none."""
    names = [path.name for path in paths]
    named = named_wavelengths(names)
    if named is None or len({named.count(one) for one in named}) > 1:
        return None
    said, own = ", ".join(map(str, named)), named
    wanted = sorted(set(named)) if listed is None else np.ravel(listed).tolist()
    if len(set(wanted)) < len(wanted):
        return None
    if listed is not None and (own := paired_wavelengths(named, listed, names, "files'")) is None:  # type: ignore[assignment]
        return NamedFiles(paths, listed, warnings=(f"The files' names say {said}, which is not taken to be nm.",))
    ordered = [path for nm in wanted for path in by_numbers([p for p, one in zip(paths, own) if one == nm]).paths]
    is_news = listed is None or ordered != paths
    return NamedFiles(ordered, wanted, (f"The files' names say {said} nm, and each file is read at that.",) * is_news)
