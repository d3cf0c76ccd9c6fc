"""What the benchmarks share: cases from the shared generators, timed commands, and Markdown tables."""

from __future__ import annotations

import argparse
import compileall
import importlib
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Callable, Sequence

import cryomaxcut

_FIELD_CASES = ("real-", "lsu-", "spike-", "micelle-", "two-molecules", "field-")
_ENSEMBLE_CASES = ("hsp90-", "ribosome-", "five-molecules")  # which are scored as field cases are


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    peak_gb: float
    read_gb: float  # from files, cached or not


def _bytes_read() -> int:
    """By this process and the children that have ended; 0 where the system does not say."""
    counters = Path("/proc/self/io")
    return int(counters.read_text().split()[1]) if counters.exists() else 0


def timed(command: Sequence[Any], cwd: Path | None = None, env: dict[str, str] | None = None) -> tuple[Cost, str]:
    """Run `command`, and return its cost and what it printed."""
    with tempfile.TemporaryFile("w+") as log:
        start, read = time.perf_counter(), _bytes_read()
        process = subprocess.Popen(
            [str(word) for word in command],
            cwd=cwd,
            env={**os.environ, **(env or {})},
            stdout=log,
            stderr=subprocess.STDOUT,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds, read = time.perf_counter() - start, _bytes_read() - read
        cost = Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 2**20, read / 2**30)
        process.returncode = status
        log.seek(0)
        output = log.read()
    if status:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{output[-3000:]}")
    return cost, output


def as_installed() -> None:
    """Give the package and its dependencies their bytecode, as pip does and `make test` does not.

    Where Python may not write it, they would be parsed in each run.
    """
    for folder in (Path(cryomaxcut.__file__).parent, sysconfig.get_path("purelib")):
        compileall.compile_dir(folder, quiet=2)


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(f"{x:.3f}" if isinstance(x, float) else str(x) for x in line) + " |" for line in lines
    )


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("shared", type=Path, help="the folder with make_case.py, relion_baseline.sh and maps/")
    arguments.add_argument("--work", type=Path, default=Path("benchmark-work"), help="where cases and results are kept")
    arguments.add_argument("--threads", type=int, default=2)
    return arguments


class Bench:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.shared, self.work = arguments.shared.resolve(), arguments.work.resolve()
        if not (self.shared / "make_case.py").exists():
            raise SystemExit(f"Skipped: {self.shared} has no make_case.py.")
        as_installed()
        self.threads = arguments.threads
        self.work.mkdir(parents=True, exist_ok=True)

    def generator(self, name: str, scoring: bool = False) -> Path:
        """The script that makes, or scores, the case of this name."""
        if name.startswith("real-") and not scoring:
            return self.shared / "make_real_case.py"
        if name.startswith(_ENSEMBLE_CASES):
            return self.shared / ("make_field_case.py" if scoring else "make_ensemble_case.py")
        return self.shared / ("make_field_case.py" if name.startswith(_FIELD_CASES) else "make_case.py")

    def module(self, name: str) -> Any:
        """One of the generators, for a case that its command does not offer."""
        if str(self.shared) not in sys.path:
            sys.path.append(str(self.shared))
        return importlib.import_module(name)

    def case(self, name: str, seed: int = 0, snr: float | None = None, particles: int | None = None) -> Path:
        folder = self.work / f"{name}{f'-snr{snr}' if snr else ''}{f'-n{particles}' if particles else ''}-{seed}"
        if not (folder / "truth.npz").exists():
            extra = ["--snr", snr] * bool(snr) + ["--particles", particles] * bool(particles)
            timed([sys.executable, self.generator(name), name, folder, "--seed", seed, *extra])
        return folder

    def score(self, case: Path, star: Path) -> dict[str, float]:
        return json.loads(timed([sys.executable, self.generator(case.name, scoring=True), "--score", case, star])[1])

    def ours(
        self,
        case: Path,
        classes: int | str,
        *flags: Any,
        star: str = "particles.star",
        name: str = "ours",
        launcher: Sequence[Any] = (),
        program: Sequence[Any] = ("-m", "cryomaxcut"),
        threads: int | None = None,
        env: dict[str, str] | None = None,
    ) -> dict[str, Any]:
        """Run the whole command. Returns its cost, its score if the truth is known, and its summary."""
        out = case / name
        cost, log = timed(
            [
                *launcher,
                sys.executable,
                *program,
                "classify",
                star,
                "-k",
                classes,
                "-o",
                out,
                "--threads",
                threads or self.threads,
                "--overwrite",
                *flags,
            ],
            cwd=case,
            env=env,
        )
        score = self.score(case, out / "particles.star") if (case / "truth.npz").exists() else {}
        summary, expected = json.loads((out / "summary.json").read_text()), log.partition("expect about ")[2]
        return {**asdict(cost), **score, "summary": summary, "folder": out, "expected": expected.partition(" and")[0]}

    def relion(self, case: Path, classes: int, t: int = 4, again: bool = False) -> dict[str, float]:
        """RELION's fixed-pose classification. It takes minutes, so the last result is reused unless `again`."""
        record = case / f"relion-t{t}.json"
        if again or not record.exists():
            cost, output = timed(
                ["bash", self.shared / "relion_baseline.sh", case, classes, t], env={"PYTHON": sys.executable}
            )
            seconds, score = output.strip().splitlines()[-1].split(" s ", 1)  # relion_refine alone
            record.write_text(json.dumps({**asdict(cost), "seconds": float(seconds), **json.loads(score)}))
        return json.loads(record.read_text())


def run_parts(description: str | None, *parts: Callable[[Bench], None]) -> None:
    """A benchmark's command line: all its parts, or those that --parts names."""
    by_name, arguments = {part.__name__: part for part in parts}, parser(description)
    arguments.add_argument("--parts", nargs="+", default=list(by_name), choices=list(by_name))
    chosen = arguments.parse_args()
    for name in chosen.parts:
        by_name[name](Bench(chosen))
