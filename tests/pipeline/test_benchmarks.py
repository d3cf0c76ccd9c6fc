"""The scripts behind docs/benchmarks.md. Their figures are not tested."""

import os
import subprocess
import sys
from pathlib import Path

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def test_every_script_can_be_imported():
    names = [script.stem for script in BENCHMARKS.glob("*.py")]
    subprocess.run([sys.executable, "-c", f"import {', '.join(names)}"], cwd=BENCHMARKS, check=True, timeout=600)


def test_the_benchmark_runs_from_the_repository_alone_and_without_relion(tmp_path):
    script = BENCHMARKS / "headline.py"
    run = [sys.executable, script, "--work", tmp_path, "--cases", "faint", "--particles", "1000", "--runs", "1"]
    done = subprocess.run(run, capture_output=True, text=True, env={**os.environ, "PATH": ""}, check=True, timeout=600)
    assert "RELION is not on the PATH" in done.stdout
    _, states, accuracy, _ = done.stdout.splitlines()[-1].strip("|").split("|")
    assert int(states) == 2
    assert float(accuracy) > 0.75
