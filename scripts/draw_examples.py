"""Run each example of docs/building.md on its own, with the package as it is installed. Each draws its picture."""

from __future__ import annotations

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "building.md"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=PAGE.with_suffix(""), help="the folder for the pictures")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    for code in re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        with tempfile.TemporaryDirectory() as scratch:
            subprocess.run([sys.executable, "-c", code], cwd=scratch, check=True)
            (picture,) = Path(scratch).glob("*.png")
            (folder / picture.name).write_bytes(picture.read_bytes())
        print(f"Wrote {folder / picture.name}")


if __name__ == "__main__":
    main()
