"""One HTML file that needs no network. Every string from a file is escaped."""

from __future__ import annotations

import json
from collections.abc import Iterable
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any

from qpat_gpu.io.atomic import atomically
from qpat_gpu.version import FORMAT_VERSION

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text("utf-8")


def items(messages: Iterable[str], kind: str) -> str:
    listed = "".join(f"<li>{escape(message)}</li>" for message in messages)
    return listed and f'<ul class="{kind}">{listed}</ul>'


def folded(title: str, content: str, opened: bool = False) -> str:
    return content and f"<details{' open' * opened}><summary>{title}</summary>{content}</details>"


def write_page(path: Path, title: str, body: str, data: dict[str, Any], scripts: Iterable[str]) -> None:
    """`scripts` are our files, which find `data` under that name."""
    encoded = json.dumps(data | {"format_version": FORMAT_VERSION}, allow_nan=False).replace("<", "\\u003c")
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>{_asset("page.css")}</style>
<h1>{escape(title)}</h1>
<noscript><p>The pictures need JavaScript.</p></noscript>
{body}
<script type="application/json" id="data">{encoded}</script>
<script>{"".join(map(_asset, ("chart.js", *scripts)))}</script>
</html>
"""
    with atomically(path) as file:
        file.write(page.encode(errors="replace"))
