"""A release's README and tutorial as steps, each with the names of the files that it wrote.

To record a release: python tests/manuals.py CHECKOUT tests/released/manual_N.json
"""

import json
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import io

PAGES = ("README.md", "docs/tutorial.md")


def steps_of(page):
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            yield {"python": code}
        lines = code.replace("\\\n", " ").replace("python scripts/run.py demo", "qpat demo")
        yield from ({"qpat": shlex.split(line, comments=True)} for line in re.findall(r"^qpat (.*)", lines, re.M))


def write_the_users_own(name):
    """A stand-in for a file that a manual only names."""
    x, y = np.indices((60, 50))
    image = np.exp(-(y - 8) / 12) * (y >= 8) * (1 + 6 * (np.hypot(x - 30, y - 22) < 4))
    image += np.random.default_rng(0).normal(0, 1e-3, image.shape)
    if name == "image.mat":
        io.savemat(name, {"image": image})
    if name == "limb.mat":
        io.savemat(name, {"images": image[..., None] * [1.0, 1.05, 1.0, 1.1]})
    if name == "regions.json":
        shape = io.loadmat("result.mat")["mask"].shape
        nodes = np.flatnonzero(np.hypot(*(np.indices(shape).T - np.divide(shape, 2)).T) < 6).tolist()
        regions = {"shape": shape, "regions": [{"name": "middle", "nodes": nodes}]}
        Path(name).write_text(json.dumps({"qpat_kind": "regions", "format_version": 2, **regions}))
    if name == "signals.npy":
        angles = np.radians(np.linspace(-150, -30, 64))[:, None]
        distances = np.hypot(4 * np.cos(angles) - 0.1, 4 * np.sin(angles))
        ahead = distances - 1.5e5 * np.arange(1400) / 40e6
        np.save(name, [factor * ahead * np.exp(-((ahead / 0.05) ** 2)) for factor in (1.0, 1.2)])


def run_step(step, namespace):
    """In the present folder. Returns the files that it wrote."""
    from qpat_gpu.cli.main import main

    def stamps():
        return {path.as_posix(): path.stat().st_mtime_ns for path in Path().rglob("*") if path.is_file()}

    for word in step.get("qpat", ()):
        write_the_users_own(word)
    before = stamps()
    if "python" in step:
        exec(step["python"], namespace)
    else:
        assert main(step["qpat"]) == 0, step["qpat"]
    return sorted(name for name, stamp in stamps().items() if before.get(name) != stamp)


if __name__ == "__main__":
    checkout, record, pages = Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve(), {}
    sys.path.insert(0, str(checkout))
    os.environ["PYTHONPATH"] = str(checkout)
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            namespace = {}
            pages[page] = [step | {"wrote": run_step(step, namespace)} for step in steps_of(checkout / page)]
    record.write_text(json.dumps(pages, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
