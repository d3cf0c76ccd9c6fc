"""Many particles, large boxes, MPI and Scipion's bookkeeping. The cases take 30 GB of the work folder."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from common import Bench, run_parts
from scipy import fft

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import from_rotation_vectors, to_euler
from cryomaxcut.io.mrc import open_mrc
from cryomaxcut.io.optics import ANGLES
from cryomaxcut.io.star import read_star, write_star
from cryomaxcut.report.results import Results
from cryomaxcut.runtime.machine import keep_freed_memory
from cryomaxcut.simulate import simulate
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.recipe import Recipe

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "scripts"))
import scipion_home


def particles(bench: Bench, count: int, box: int = 64, distinct: int = 5000) -> Path:
    """Stacks that repeat `distinct` clean projections of a phantom, each with its own noise and error in its angles."""
    folder = bench.work / f"scale-{count}-{box}"
    if not (folder / "labels.npy").exists():
        with ProcessPoolExecutor(1) as pool:  # Linux counts this process's peak memory in that of each job it starts
            pool.submit(_make, folder, count, box, distinct).result()
    return folder


def _make(folder: Path, count: int, box: int, distinct: int) -> None:
    recipe = Recipe(distinct, snr=1e6, pixel_size_angstrom=320 / box)
    simulation = simulate(phantom_states(box, 2), folder, recipe, overwrite=True)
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
    errors = np.random.default_rng(0).normal(0, np.radians(2) / 3**0.5, (count, 3))
    rotations = from_rotation_vectors(errors) @ simulation.poses.rotations[np.arange(count) % distinct]
    for name, angles in zip(ANGLES, to_euler(rotations).T):
        table.set(name, angles)
    with open(folder / "particles.star", "wb") as file:
        write_star(file, [optics, table])
    np.save(folder / "labels.npy", np.tile(simulation.labels, count // distinct))


def measured(bench: Bench, title: str, folder: Path, classes: int | str, *flags: Any, **how: Any) -> dict:
    found = bench.ours(folder, classes, *flags, **how)
    accuracy = compare(Results.load(found["folder"]).labels, np.load(folder / "labels.npy")).accuracy
    stacks = sum(path.stat().st_size for path in folder.glob("0*.mrcs")) / 2**30
    print(
        f"{title}: {found['seconds']:.1f} s (expected {found['expected']}), {found['peak_gb']:.2f} GB, accuracy "
        f"{accuracy:.3f}, read {found['read_gb'] / stacks:.2f} times the stacks, stages {found['summary']['seconds']}",
        flush=True,
    )
    return found


def growth(bench: Bench) -> None:
    """With `auto`, so that rarer states are sought in all the particles."""
    small, large = (measured(bench, f"{count:,}", particles(bench, count), "auto") for count in (100_000, 1_000_000))
    print(f"Ten times the particles take {large['seconds'] / small['seconds']:.1f} times as long", flush=True)


def short_of_memory(bench: Bench) -> None:
    measured(bench, "100,000 with --memory 1", particles(bench, 100_000), 2, "--memory", 1)


def mpi(bench: Bench) -> None:
    variables = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    folder, runs = particles(bench, 100_000), []
    for ranks in (1, 2):
        how = {"name": f"ranks-{ranks}", "launcher": ("mpirun", "--bind-to", "none", "-n", ranks), "env": variables}
        runs.append(measured(bench, f"{ranks} ranks", folder, 2, threads=1, **how))
    same = np.mean(np.equal(*(Results.load(found["folder"]).labels for found in runs)))
    print(
        f"Two ranks are {runs[0]['seconds'] / runs[1]['seconds']:.2f} times faster, agree on {same:.3%}, and exchange "
        f"{runs[1]['summary']['bytes_exchanged'] / 1e6:.0f} MB before the maps",
        flush=True,
    )


def _read_and_transformed(folder: Path, threads: int) -> float:
    """The seconds that it takes to read each image once, and give it to scipy's real FFT."""

    def work(path: Path) -> None:
        stack = open_mrc(path)
        for start in range(0, stack.count, 8):
            fft.rfft2(stack.read(np.arange(start, min(start + 8, stack.count))))

    start = time.perf_counter()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, folder.glob("0*.mrcs")))
    return time.perf_counter() - start


def large_box(bench: Bench) -> None:
    keep_freed_memory()  # as the command does
    folder = particles(bench, 40_000, 256, 1000)
    floor = min(_read_and_transformed(folder, bench.threads) for _ in range(2))  # the first fills the system's cache
    print(f"Reading and transforming once: {floor:.1f} s")
    for flags in ((), ("--map-pixel", 5)):
        found = measured(bench, " ".join(["40,000 of 256 px", *map(str, flags)]), folder, 2, *flags)
        print(f"That is {found['seconds'] / floor:.1f} times as long", flush=True)


def protocol(bench: Bench) -> None:
    folder = particles(bench, 100_000)
    with tempfile.TemporaryDirectory(dir=folder) as home:
        os.environ.update(scipion_home.environment(Path(home)))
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
    run_parts(__doc__, growth, short_of_memory, mpi, large_box, protocol)
