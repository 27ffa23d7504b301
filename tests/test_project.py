"""The manual's examples run, and imports run one way."""

import ast
import os
import re
import shlex
import subprocess
import sys
from dataclasses import fields
from graphlib import TopologicalSorter
from importlib.util import find_spec

import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import build_parser, main
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.artefacts import ARTEFACTS
from qpat_gpu.tissue.unknown_light.maps.corrections import CORRECTIONS
from qpat_gpu.tissue.unknown_light.terms import TERMS
from tests.support import ROOT, need

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "version errors",
    "backend",
    "solvers",
    "light scanner",
    "inputs",
    "blood",
    "io imaging",
    "tissue phantoms",
    "result",
    "study",
    "report",
    "run",
    "selfcheck scoring",
    "batch __init__",
    "cli",
    "__main__",
]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples(page, tmp_path, monkeypatch):
    """Python and `console` blocks run in order. In `sh` blocks, which need a GPU or a cluster, commands are parsed."""
    if "import torch" in page.read_text(encoding="utf-8"):
        need(find_spec("torch"), "PyTorch")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            (tmp_path / code.splitlines()[0].lstrip("# ")).write_text(code)
        for line in re.findall(r"^qpat (.*)", code.replace("\\\n", " "), re.MULTILINE):
            words = shlex.split(line, comments=True)
            assert main(words) == 0 if language == "console" else build_parser().parse_args(words)
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()


def test_the_examples_for_builders_are_short_and_use_only_public_names():
    examples = [code for language, code in blocks(ROOT / "docs/building.md") if language == "python"]
    assert len(examples) == 4 and max(len(code.splitlines()) for code in examples) < 25
    assert set(re.findall(r"\bqpat(?:_gpu)?\.(\w+)", "".join(examples))) <= set(qpat.__all__)


def test_the_manual_names_every_setting_and_public_name():
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    names = [
        entry.name for kind in (qpat.Settings, qpat.Measurement, qpat.Signals, qpat.Result) for entry in fields(kind)
    ]
    assert [name for name in names + qpat.__all__ if name[0] != "_" and not re.search(rf"`{name}\b", manual)] == []


def test_imports_run_one_way():
    rank = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "qpat_gpu").rglob("*.py"):
        own = path.relative_to(ROOT / "qpat_gpu").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                top, layer, *_ = f"{prefix}{node.names[0].name}.__init__".split(".")
                assert top not in ("numba", "cupy", "cupyx") or own == "backend", path
                assert top != "qpat_gpu" or layer == own or rank[layer] < rank[own], (path, layer)


def test_no_modules_import_each_other():
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): set(
            re.findall(r"(?:from |import_module\(\")(qpat_gpu\.[\w.]+)", path.read_text(encoding="utf-8"))
        )
        for path in (ROOT / "qpat_gpu").rglob("*.py")
    }
    assert len(list(TopologicalSorter(imports).static_order())) >= len(imports)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("reproduce_paper.py --cases 1 --cells 24", "| 1 | 0% | 0.08 / 1.41 |"),
        ("score_priors.py --help", "photon transport"),
        ("fit_priors.py beside_size --factors 2 --cases rods --draws 1", "| beside_size | 3.2 |"),
        ("score_parts.py --parts denoise --cases rods --draws 1", "| `denoise` |"),
        ("benchmark.py --only search", "fused"),
    ],
)
def test_the_scripts_run(tmp_path, words, expected):
    script, *options = words.split()
    run = subprocess.run(
        [sys.executable, ROOT / "scripts" / script, *options],
        cwd=tmp_path,
        env=os.environ | {"QPAT_CACHE": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0 and expected in run.stdout, run.stderr


def test_every_assumed_number_is_used_and_has_its_source():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "qpat_gpu").rglob("*.py"))
    assert set(re.findall(r"\bpriors\.(?!toml|py\b)([a-z_]+)", source)) == set(priors.TABLE)
    assert all(row.source in ("fitted", "tuned", "photons", "chosen") and row.meaning for row in priors.TABLE.values())


def test_the_manual_names_every_part_of_the_method():
    page = (ROOT / "docs/method.md").read_text(encoding="utf-8")
    assert [part for part in (*ARTEFACTS.values(), *TERMS, *CORRECTIONS) if f"`{part.__name__}`" not in page] == []


def test_no_two_classes_share_a_name():
    sources = [path.read_text(encoding="utf-8") for path in (ROOT / "qpat_gpu").rglob("*.py")]
    names = [name for source in sources for name in re.findall(r"^class ([A-Z]\w*)", source, re.MULTILINE)]
    assert {name for name in names if names.count(name) > 1} == set()
