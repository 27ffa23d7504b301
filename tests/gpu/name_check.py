"""Runs `real_names.py` in a process of its own, since this one has the stand-in for CuPy."""

import json
import subprocess
import sys
from pathlib import Path

from tests.gpu.strict_array import used
from tests.support import HAS_CUPY, need


def refused_by_cupy():
    """The recorded calls that the real CuPy would refuse."""
    need(HAS_CUPY, "CuPy (the extra cuda-checks), for the check of names and keywords")
    script = Path(__file__).with_name("real_names.py")
    run = subprocess.run([sys.executable, script], input=json.dumps(list(used)), capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()
