"""The top of a study's page: the differences between its groups, and their figures."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

from qpat_gpu.report.figures import PAGE_WIDTH
from qpat_gpu.report.findings import Findings, comparisons_in, difference_in_words, leading_measures, p_in_words
from qpat_gpu.report.html import folded
from qpat_gpu.result.table import aligned, html_table, quantities

SIGNIFICANT = 0.05
HEADER = ["Region", "Measure", "Groups", "Difference (95% interval)", "p, adjusted", "Animals"]
HOW_TO_READ = """<p class="small">Thick lines are the groups' means with 90% intervals, and each thin line and dot is an
animal. Differences have 95% intervals. Each p is adjusted by Holm's method, over the regions and groups of its measure.
Cross-talk is what one substance's change can leak into another's: one point of sO₂, or 2% of the largest amount.
<code>comparisons.csv</code> has every test, and <code>responses.csv</code> each animal's values.</p>"""


def as_image(figure: Any, description: str) -> str:
    figure.savefig(file := io.BytesIO(), format="svg")
    source = "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()
    width = round(100 * figure.get_figwidth() / PAGE_WIDTH)
    return f'<img class="figure" style="width: {width}%" alt="{escape(description)}" src="{source}">'


class _Difference(NamedTuple):
    is_tested: bool
    is_clear: bool
    line: list[str]  # of the table


def _differences(findings: Findings, quantity: dict[str, Any]) -> Iterator[_Difference]:
    for measure in leading_measures(findings, quantity):
        for row in comparisons_in(findings, quantity, measure):
            line = [
                row["name"],
                f"{quantity['title'].rpartition(', ')[0]}: {measure.title[0].lower()}{measure.title[1:]}",
                f"{row['group']} − {row['versus']}",
                f"{difference_in_words(row, measure)} {measure.unit}",
                p_in_words(row["p_adjusted"]),
                f"{row['n']} pairs" if row["test"] == "paired" else f"{row['n']} and {row['n_versus']}",
            ]
            is_tested, is_large = row["p"] is not None, abs(measure.factor * row["difference"]) > measure.cross_talk
            yield _Difference(is_tested, is_tested and row["p_adjusted"] < SIGNIFICANT and is_large, line)


def leading_quantities(findings: Findings) -> list[dict[str, Any]]:
    """The changes of the saturation and of each dye; or else the first quantity."""
    every = quantities(findings.rows)
    return [one for one in every if one["column"] != one["of"] != "total_haemoglobin"] or every[:1]


def _verdict(findings: Findings) -> tuple[str, list[list[str]], list[list[str]]]:
    """A sentence, the leading comparisons in which the groups differ, and the others."""
    differences = [one for quantity in leading_quantities(findings) for one in _differences(findings, quantity)]
    tested, clear = sum(one.is_tested for one in differences), [one.line for one in differences if one.is_clear]
    sentence = (
        f"The groups differ in {len(clear)} of the {tested} leading comparisons, at p < {SIGNIFICANT} and by more than "
        "the method's cross-talk."
    )
    if not tested:
        sentence = "No test could be made: that needs two animals in each group, whose values differ."
    return sentence * bool(differences), clear, [one.line for one in differences if not one.is_clear]


def answer_lines(findings: Findings) -> list[str]:
    """For the screen."""
    sentence, clear, _ = _verdict(findings)
    return [sentence] * bool(sentence) + [f"\n{aligned([HEADER, *clear])}\n"] * bool(clear)


def answer_section(findings: Findings, figures: list[tuple[dict[str, Any], Any]]) -> str:
    """`figures` are by quantity."""
    (sentence, clear, others), leading = _verdict(findings), [one["column"] for one in leading_quantities(findings)]
    parts = [f"<p>{escape(sentence)}</p>", f'<div id="answer">{html_table([HEADER, *clear])}</div>' * bool(clear)]
    if others:
        parts.append(folded("The others" if clear else "The comparisons", html_table([HEADER, *others]), not clear))
    parts += [as_image(figure, quantity["title"]) for quantity, figure in figures if quantity["column"] in leading]
    return "".join(parts) + HOW_TO_READ * bool(findings.comparisons)
