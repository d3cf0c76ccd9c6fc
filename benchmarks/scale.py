"""Many particles, large boxes, MPI and Scipion's bookkeeping. The data is made in chunks, and deleted."""

from __future__ import annotations

import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Iterator

import mrcfile
import numpy as np
from common import Bench, run_parts, timed

from cryomaxcut.agreement import compare
from cryomaxcut.imaging.phantom import phantom_states
from cryomaxcut.imaging.simulation import Recipe
from cryomaxcut.io.star import read_star, write_star
from cryomaxcut.report.results import Results
from cryomaxcut.simulate import simulate

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "scripts"))
import scipion_home


@contextmanager
def particles(bench: Bench, count: int, box: int = 64, distinct: int = 5000) -> Iterator[tuple[Path, np.ndarray]]:
    """Stacks that repeat `distinct` clean projections of a phantom, each with noise of its own."""
    folder, pixel = bench.work / f"scale-{count}-{box}", 320 / box
    try:
        recipe = Recipe(distinct, snr=1e6, pixel_size_angstrom=pixel, angle_error_degrees=2)
        labels = simulate(phantom_states(box, 2), folder, recipe, overwrite=True).labels
        clean, (optics, table) = mrcfile.read(folder / "particles.mrcs"), read_star(folder / "particles.star")
        clean = clean * np.float32(0.04**0.5 * 64 / box / clean.std())

        def write(number: int) -> None:
            with mrcfile.new(folder / f"{number:04d}.mrcs", overwrite=True) as file:
                file.set_data(clean + np.random.default_rng(number).standard_normal(clean.shape, np.float32))
                file.set_image_stack()

        with ThreadPoolExecutor(2) as pool:
            list(pool.map(write, range(count // distinct)))
        table = table.take(np.arange(count) % distinct)
        table.set("rlnImageName", (f"{row % distinct + 1}@{row // distinct:04d}.mrcs" for row in range(count)), "%s")
        with open(folder / "particles.star", "wb") as file:
            write_star(file, [optics, table])
        yield folder, np.tile(labels, count // distinct)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def describe(found: dict, truth: np.ndarray) -> str:
    accuracy = compare(Results.load(found["folder"]).labels, truth).accuracy
    stages = found["summary"]["seconds"]
    return f"{found['seconds']:.1f} s, {found['peak_gb']:.2f} GB, accuracy {accuracy:.3f}, stages {stages}"


def growth(bench: Bench) -> None:
    with particles(bench, 5000) as (folder, truth):
        small = bench.ours(folder, 2)
        print("5,000:", describe(small, truth), flush=True)
    with particles(bench, 50_000) as (folder, truth):
        large = bench.ours(folder, 2)
        print(
            "50,000:", describe(large, truth), f"; {large['seconds'] / small['seconds']:.1f} times as long", flush=True
        )
        capped = bench.ours(folder, 2, "--memory", 0.8)
        print("50,000 with --memory 0.8:", describe(capped, truth), flush=True)


def mpi(bench: Bench) -> None:
    variables = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    with particles(bench, 50_000) as (folder, truth):
        runs = [
            bench.ours(
                folder,
                2,
                name=f"ranks-{ranks}",
                launcher=("mpirun", "--bind-to", "none", "-n", ranks),
                threads=1,
                env=variables,
            )
            for ranks in (1, 2)
        ]
        for ranks, found in enumerate(runs, 1):
            print(
                f"{ranks} ranks:",
                describe(found, truth),
                f"; {found['summary']['bytes_exchanged'] / 1e6:.0f} MB exchanged",
            )
        same = np.mean(np.equal(*(Results.load(found["folder"]).labels for found in runs)))
        print(
            f"Two ranks are {runs[0]['seconds'] / runs[1]['seconds']:.2f} times faster, and agree on {same:.3%}",
            flush=True,
        )


def million(bench: Bench) -> None:
    with particles(bench, 1_000_000) as (folder, truth):
        print("1,000,000:", describe(bench.ours(folder, 2), truth), flush=True)


def large_box(bench: Bench) -> None:
    with particles(bench, 20_000, 256, 500) as (folder, truth):
        found = bench.ours(folder, 2)
        print("20,000 of 256 px:", describe(found, truth), flush=True)
        # relion_reconstruct has one thread, so the two classes run side by side. It makes no half maps.
        start, star = time.perf_counter(), found["folder"] / "particles.star"
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(
                    lambda k: timed(
                        ["relion_reconstruct", "--i", star, "--ctf", "--class", k, "--o", f"{k}.mrc"], folder
                    ),
                    (1, 2),
                )
            )
        print(f"relion_reconstruct of both classes: {time.perf_counter() - start:.0f} s", flush=True)


def protocol(bench: Bench) -> None:
    with particles(bench, 100_000) as (folder, _):
        os.environ.update(scipion_home.environment(folder / "scipion"))
        from pwem.protocols import ProtImportParticles

        from cryomaxcut_plugin.protocols import ProtMaxCutClassify3D

        project = scipion_home.new_project("scale")
        imported = scipion_home.launch(
            project,
            project.newProtocol(
                ProtImportParticles,
                importFrom=ProtImportParticles.IMPORT_FROM_RELION,
                starFile=str(folder / "particles.star"),
                samplingRate=5,
                voltage=300,
                sphericalAberration=2.7,
                amplitudeContrast=0.1,
                magnification=50000,
            ),
        )
        run = project.newProtocol(ProtMaxCutClassify3D, numberOfClasses=2, numberOfThreads=bench.threads)
        run.inputParticles.set(imported)
        run.inputParticles.setExtended("outputParticles")
        start = time.perf_counter()
        scipion_home.launch(project, run)
        seconds, steps = (
            time.perf_counter() - start,
            [step.getElapsedTime().total_seconds() for step in run.loadSteps()],
        )
        print(
            f"100,000 through the protocol: {seconds:.0f} s, of which the command took {steps[1]:.0f} s; Scipion adds "
            f"{seconds / steps[1] - 1:.0%}; {sum(item.getSize() for item in run.outputClasses)} particles are "
            "in the classes",
            flush=True,
        )
        os.chdir(bench.work)


if __name__ == "__main__":
    run_parts(__doc__, growth, mpi, million, large_box, protocol)
