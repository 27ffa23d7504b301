"""The default method's scores on a few fixed scans under photon transport. A change may not make them clearly worse.

After a change that makes them better, store them again: python -m tests.test_guards
"""

import json
from pathlib import Path

import pytest

import qpat_gpu as qpat

STORED = Path(__file__).with_name("guarded_scores.json")
CASES, SEED = ("tubes", "mouse", "muscle", "wrist", "forearm-linear"), 0
# How much worse each may become: a share of itself, and then its own unit. Processors round differently, which turns
# photons' paths, so even the same code does not give quite the same scores everywhere.
SLACK = {
    "absorption_error": (0.15, 2.0),
    "oxygen_saturation_error": (0.15, 0.7),
    "absorption_width": (0.15, 0.0),
    "oxygen_saturation_width": (0.15, 0.0),
    "absorption_missed": (0.0, 25.0),
    "oxygen_saturation_missed": (0.0, 35.0),
    "change_missed": (0.0, 10.0),
}


def scores(case, cache=None):
    """Each is the worse the higher it is."""
    (row,) = qpat.score("auto", "scanners", cases=case, draws=1, first_seed=SEED, cache=cache)
    row |= {f"{name}_missed": 100 - row[f"{name}_coverage"] for name in ("absorption", "oxygen_saturation")}
    row["change_missed"] = abs(100 - row["change_shown"])
    return {name: round(row[name], 2) for name in SLACK}


@pytest.mark.parametrize("case", CASES)
def test_no_score_is_clearly_worse(case, request, tmp_path):
    cache = request.config.cache.mkdir("draws") if hasattr(request.config, "cache") else tmp_path
    found, stored = scores(case, cache), json.loads(STORED.read_text())[case]
    worse = [name for name, (share, more) in SLACK.items() if found[name] > stored[name] * (1 + share) + more]
    assert not worse, {name: f"{stored[name]} became {found[name]}" for name in worse}


if __name__ == "__main__":
    STORED.write_text(json.dumps({case: scores(case) for case in CASES}, indent=1) + "\n")
