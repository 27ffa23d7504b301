"""Run the project from a fresh clone with only Python. It makes .venv, installs what is needed, and runs:

    python scripts/run.py test [PYTEST OPTIONS]     the tests
    python scripts/run.py lint                      ruff and mypy
    python scripts/run.py demo                      or any other command of qpat
    python scripts/run.py benchmark                 or any other script in this folder

`--with EXTRA`, given first, installs an extra too: for example --with cuda12.
"""

from __future__ import annotations

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = str(ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))


def install(extras: list[str]) -> None:
    """Does nothing if these extras of this pyproject.toml are already there."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamps = [ENVIRONMENT / f"installed-{extra}-{digest}" for extra in ["base", *extras]]
    if all(stamp.exists() for stamp in stamps):
        return
    print(f"Installing into {ENVIRONMENT} ...", file=sys.stderr)
    if not Path(PYTHON).with_name("pip.exe" if os.name == "nt" else "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    target = f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)
    if subprocess.call(
        [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    ):
        sys.exit("The installation failed; pip's message is above.")
    for stamp in stamps:
        stamp.touch()


def main(words: list[str]) -> int:
    extras: list[str] = []
    while words[:1] == ["--with"] and len(words) > 1:
        extras, words = [*extras, words[1]], words[2:]
    if not words or words[0] in ("-h", "--help"):
        print(__doc__)
        return 0 if words else 2
    command, *rest = words
    script = ROOT / "scripts" / f"{command}.py"
    install(extras + ([command] if command in ("test", "lint", "benchmark") else []))
    if command == "test":
        return subprocess.call([PYTHON, "-m", "pytest", "--numprocesses=auto", "--maxprocesses=4", *rest], cwd=ROOT)
    if command == "lint":
        checks = (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"])
        return max(subprocess.call([PYTHON, "-m", *check], cwd=ROOT) for check in checks)
    return subprocess.call([PYTHON, str(script), *rest] if script.is_file() else [PYTHON, "-m", "qpat_gpu", *words])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
