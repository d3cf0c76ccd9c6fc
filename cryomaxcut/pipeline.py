"""The whole job, from a STAR file to a result folder."""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Callable, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from .errors import InputError, SearchError
from .imaging.groups import Group, Setting
from .imaging.symmetry import operators
from .io.conditions import CONDITION
from .io.focus import read_focus
from .io.folder import SUMMARY, ResultFolder, has_verdict
from .io.joining import read_together
from .io.known_maps import read_known_map
from .io.known_result import KnownResult
from .io.particles import ParticleSet
from .io.places_of_stacks import places_of
from .io.reader import Reader
from .kernels.gpu import Gpu
from .kernels.lanes import start_numba
from .methods import known, paper, residual
from .options import Options
from .report.chimerax import write_script
from .report.results import Results
from .report.supplement import FLOW_CHART, METHODS, TABLE, write_supplement
from .report.worker import ReportWorker
from .results.class_maps import finished_names, map_names
from .results.files import Reconstructions, finish_results, reconstruct_all
from .results.summary import result_options
from .results.tables import write_tables
from .runtime import resources
from .runtime.device import Device
from .runtime.executor import Executor
from .runtime.machine import allowance
from .runtime.progress import Progress, duration
from .selection.shared_symmetry import LesserSymmetry
from .stages.classification import Classification
from .stages.contrast_sign import with_one_sign
from .stages.ctf_check import with_checked_ctf
from .stages.geometry import in_input_frame, with_geometry
from .stages.job import Job
from .version import __version__

_DIAGNOSTICS = ["report.html", "diagnostics.npz", SUMMARY]  # what a run without a verdict leaves
_INPUT_OPTIONS = ("pixel_size_angstrom", "voltage_kv", "cs_mm", "amplitude_contrast", "phase_flipped", "premultiplied")


def run(
    inputs: Sequence[Path],
    output: Path,
    options: Options,
    reporter: ReportWorker,
    log: Callable[[str], None] | None = None,
    communicator: Any = None,
) -> Results:
    memory_bytes, cores = _shares(Executor(1, communicator))
    # Our own threads do the parallel work; BLAS threads beside them would only spin.
    with closing(Executor(options.threads or cores, communicator)) as executor, threadpool_limits(1):
        progress = Progress(log if executor.is_root else None)
        progress.stage("Checking the input")
        _open_gpu(options, executor, progress)
        job = _prepare(inputs, output, options, executor, progress, memory_bytes)
        was_refused = False
        try:
            if executor.from_root(lambda: _claim(job)):
                progress.note(f"{output} already holds this run, finished.")
            else:
                start_numba()  # on all ranks at once, and not on the others after rank 0 has checked the images
                _write_results(*_check_and_classify(with_one_sign(job)), reporter)
        except InputError:
            was_refused = True
            raise
        finally:
            job.folder.release(was_refused)
        return executor.from_root(lambda: Results.load(output))


def _open_gpu(options: Options, executor: Executor, progress: Progress) -> None:
    """Give the `executor` its GPU, if one was asked for. What one rank cannot open is refused on all."""
    if options.gpu_numbers is None:
        return
    hosts, problem = executor.each(os.uname().nodename), None
    try:
        executor.device = device = Device.of_rank(options.gpu_numbers, hosts, executor.rank)
        Gpu(executor, device).check()
    except InputError as error:
        problem = error
    for refusal in filter(None, executor.each(problem)):
        raise refusal
    names = sorted(set(executor.each(f"GPU {device.number} ({device.name})")))
    progress.note(f"  using {', '.join(names)}")
    if len(set(options.gpu_numbers)) > hosts.count(hosts[0]):
        progress.note("  each process takes one GPU: start more with MPI to use the others")


def _claim(job: Job) -> bool:
    """Lock the result folder, or return True if it holds this run already."""
    particles, options = job.particles, job.options
    inputs = [*particles.files, *(file.path for file in particles.stacks.files), *options.references]
    inputs += [options.mask] if options.mask else []
    inputs += [folder / SUMMARY for folder in (options.focus_result, options.applied_result) if folder]
    # These are written whatever is found. Any other file in the way is met when the result is published.
    names = ["particles.star", *["particles.cs", "particles.csg"] * (particles.dataset is not None), *map_names(1)]
    names += [*finished_names(1).values(), "difference.mrc", "diagnostics.npz", "report.html", SUMMARY]
    return job.folder.claim(inputs, [*names, TABLE, METHODS, FLOW_CHART], options.overwrite)


def _shares(executor: Executor) -> tuple[int, int]:
    """The bytes and the cores of the rank that has least, since all must follow one plan."""
    ranks = executor.each(allowance())
    memory, cores = zip(*executor.each(ranks[executor.rank].share(ranks)))
    return min(memory), min(cores)


def _prepare(
    inputs: Sequence[Path], output: Path, options: Options, executor: Executor, progress: Progress, memory_bytes: int
) -> Job:
    """Everything that can be refused is refused here, before any long work or any writing."""
    setting = Setting(Group(operators("C1" if options.named_symmetry is None else options.named_symmetry)))
    particles = _particles(inputs, options, executor, memory_bytes)
    star, has_poses, result = inputs[0], particles.rotations is not None, None
    if options.applied_result:
        result = KnownResult.read(options.applied_result, particles.box, particles.box_angstrom)
        setting = result.setting(particles.box_angstrom)
    if options.has_focus and not has_poses:
        raise InputError(f"{star}: a focus mask needs angles in the mask's frame, and none are used.")
    if options.scratch and not (os.path.isdir(options.scratch) and os.access(options.scratch, os.W_OK)):
        raise InputError(f"{options.scratch}: is not a folder that scratch files can be written to.")
    mask = read_focus(options, particles.box, particles.box_angstrom)
    references = [read_known_map(path, particles.box, particles.box_angstrom) for path in options.references]
    try:
        plan = resources.plan(
            len(particles),
            particles.box,
            particles.box_angstrom,
            options,
            has_poses,
            executor.threads,
            executor.size,
            len(particles.table.columns),
            memory_bytes,
        )
    except InputError as error:
        raise InputError(f"{star}: {error}") from None
    progress.plan(plan.seconds)
    progress.note(
        f"{len(particles):,} particles of {particles.box} px at {particles.pixel_size_angstrom:.3g} Å; expect about "
        f"{duration(plan.total_seconds)} and {plan.memory_bytes / resources.GB:.1f} GB"
    )
    for path in (path for path in particles.files if path not in inputs):
        progress.note(f"  with the fields of {path}")
    input_key = executor.from_root(lambda: _input_key(particles, options))
    maps = executor.from_root(lambda: [one.fingerprint() for one in (mask, result, *references) if one])
    settings = json.dumps([input_key, plan.radius, result_options(options), maps])
    folder = ResultFolder(output, hashlib.sha256(settings.encode()).hexdigest())
    reader = Reader(particles, executor)
    job = Job(particles, options, setting, mask, references, plan, reader, executor, progress, folder, input_key)
    return replace(job, known=result)


def _particles(inputs: Sequence[Path], options: Options, executor: Executor, memory_bytes: float) -> ParticleSet:
    """Rank 0 alone parses the table, and keeps its text, which it will write again."""
    own: list[ParticleSet] = []
    memory_bytes = options.memory_gb * resources.GB if options.memory_gb else memory_bytes

    def read() -> ParticleSet:
        own.append(read_together(inputs, options, memory_bytes))
        return own[0].without_text()

    numbers = executor.from_root(read)
    return own[0] if own else replace(numbers, stacks=numbers.stacks.as_seen_here())


def _input_key(particles: ParticleSet, options: Options) -> str:
    digest = hashlib.sha256()
    for path in particles.files:
        digest.update(path.read_bytes())
    stacks = [(str(file.path), file.stamp.size, file.stamp.modified_ns) for file in particles.stacks.files]
    digest.update(particles.table.columns.get(CONDITION, np.zeros(0)).tobytes())  # which the files' names can give
    digest.update(repr([__version__, stacks, [getattr(options, name) for name in _INPUT_OPTIONS]]).encode())
    return digest.hexdigest()


def _check_and_classify(job: Job) -> tuple[Job, Classification]:
    """Classify, and check the CTF's convention as soon as there are poses."""
    if job.has_poses:
        return _classify(with_geometry(with_checked_ctf(job, job.rows, job.poses(job.rows))))
    placed, classification = _classify(with_geometry(job))
    checked = with_checked_ctf(placed, classification.rows, classification.poses)
    if checked.particles.mended == placed.particles.mended:
        return checked, classification
    job.progress.note("The images show another treatment of their CTF than was assumed, so the run starts again.")
    anew = replace(checked, setting=job.setting, near_symmetry=None, found=None, decisions=[], attempt=1)
    return _classify(with_geometry(anew))


def _classify(job: Job) -> tuple[Job, Classification]:
    """Return the classes, and the job with the symmetry in which they were found."""
    try:
        return job, _classes_of(job, f"classification{job.attempt}-{len(job.symmetry)}")
    except LesserSymmetry as lesser:
        name = job.setting.group.name
        job.progress.note(f"  the junk holds a second molecule without the symmetry {name}, so the search starts again")
        setting = job.setting.part(lesser.kept)
        return _classify(replace(job, setting=setting, near_symmetry=job.near_symmetry or name, decisions=[]))


def _classes_of(job: Job, stage: str) -> Classification:
    saved = job.executor.from_root(lambda: job.folder.load(stage))
    if saved:
        job.progress.note("Resuming with the classes that were found before.")
        return Classification.from_arrays(saved)
    method = known if job.known else paper if job.options.method == "paper" else residual
    try:
        classification = in_input_frame(job, method.classify(job))
    except SearchError:
        raise
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise SearchError(f"{type(error).__name__}: {error}") from error
    findings = replace(classification.findings, bytes_exchanged=job.executor.bytes_exchanged)
    classification = replace(classification, findings=findings)
    job.executor.from_root(lambda: job.folder.save(stage, classification.to_arrays()))
    return classification


def _write_results(job: Job, classification: Classification, reporter: ReportWorker) -> None:
    count = classification.probabilities.shape[1]
    if labels := classification.findings.labels:
        count = max(max(labels) + 1, len(job.references))
    sure = classification.probability >= job.options.min_probability
    is_repeat = job.particles.duplicates[classification.rows]
    classification = classification.largest_first(count, sure & ~classification.junk & ~is_repeat)
    reconstructions = reconstruct_all(job, classification, sure)
    job.executor.from_root(lambda: _publish(job, classification, sure, reconstructions, reporter))


def _publish(
    job: Job, classification: Classification, sure: np.ndarray, made: Reconstructions, reporter: ReportWorker
) -> None:
    """Write the result folder, on rank 0. Raises `InputError` if a fault in the input leaves no verdict."""
    staging, places = job.folder.staging, places_of(job.particles.stacks.paths, job.folder.path)
    summary, files = finish_results(job, classification, sure, made, places)
    files += ["report.html", SUMMARY]
    files += write_script(Results(staging, summary)) + write_supplement(Results(staging, summary))
    reporter.start(staging, summary)
    if has_verdict(summary):
        files += write_tables(job, classification, sure, places)
    (staging / "report.html").write_bytes(reporter.html(staging, summary))

    job.progress.finish()
    seconds = {stage: round(value, 2) for stage, value in job.progress.seconds.items()}
    record = {"files": files, "fingerprint": job.folder.fingerprint, "seconds": seconds}
    if not has_verdict(summary):
        record.update(files=_DIAGNOSTICS, classes=[], motions=[])
    (staging / SUMMARY).write_text(json.dumps({**summary, **record}, indent=1) + "\n")
    for file in job.particles.stacks.files:
        file.check_unchanged()
    if not has_verdict(summary):
        kept = job.folder.keep_diagnostics(_DIAGNOSTICS)
        problem = summary["pose_problem"]
        cause = (
            f"No verdict on states. {problem}" if problem else " ".join([summary["verdict"], *job.particles.warnings])
        )
        where = f" The diagnostics are in {kept}." * bool(kept)
        raise InputError(f"{job.particles.path}: {cause} No classes were written.{where}")
    job.folder.publish(files)
    job.progress.note(f"Finished. The results are in {job.folder.path}")
