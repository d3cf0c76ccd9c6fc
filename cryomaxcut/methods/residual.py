"""The default method: a cut of the residual graph, and the cross-validated refinement."""

from __future__ import annotations

import shutil
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..cut import Cut, Effort, max_cut
from ..errors import InputError
from ..imaging.disc import disc
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..imaging.spectra import BYTES_PER_PIXEL, SpectraStore
from ..io.reader import Loaded
from ..resources import ASSIGNING, BLOCK, CLASSES, CONSENSUS, GB, READING, SUBSET
from ..states.consensus import Whitening, fit_consensus, total_whitening, working_radius
from ..states.cutting import MixtureGraph
from ..states.mixture import Mixture
from ..states.model import Fit
from ..states.search import Search
from .common import deviation_map, model_facts, region_on, sample_of, weight_blocks, with_every_class
from .job import Job, Outcome
from .posing import matched_to_classes, own_poses

_RESOLUTION_SUBSET = 3000
_MATCHING_ROUNDS = 2
_WIDENING = 1.35
_FINAL_CUT = Effort(relaxation=4, flips=2, bound=4, rank=8, random_starts=0)


@dataclass
class _Classes:
    """A mixture, with what is needed to bring more particles to it."""

    mixture: Mixture
    whitening: Whitening
    rows: np.ndarray


def classify(job: Job) -> Outcome:
    team, options, poses = job.team, job.options, own_poses(job)
    job.progress.stage(READING)
    draw = job.for_each_image(5, len(job.particles)) * (len(job.particles) / (job.particles.image_ids.max() + 1))
    top = job.plan.radius
    loaded = job.load_enough(job.own_rows[draw[job.own_rows] < SUBSET], top)

    asked, few = None if options.classes == "auto" else int(options.classes), draw[loaded.rows] < _RESOLUTION_SUBSET
    for rounds_left in range(_MATCHING_ROUNDS * (job.particles.rotations is None), -1, -1):
        job.progress.stage(CONSENSUS)
        found = _consensus(job, loaded, poses[np.isin(job.own_rows, loaded.rows)], few, top)
        search = Search(found.mixture, job.rng(6), options.solver == "exact", job.progress.note)
        if job.mask:
            search.set_aside_the_outside()
        job.progress.stage(CLASSES)
        found.mixture, view = search.run(asked)
        # Poses that were matched to class maps would vouch for those classes, so evidence must come first.
        if not rounds_left or found.mixture.model.classes == 1:
            break
        poses, turned = matched_to_classes(job, poses, found.mixture, found.whitening, found.rows)
        if not turned:
            break
    guess = None
    if found.mixture.model.classes > 1:
        found = _sharpened(job, found, loaded, top, search)
        view = MixtureGraph(
            found.mixture.as_one_class(), found.mixture.region, job.rng(7), found.mixture.model.differences
        )
        guess = team.gather(found.mixture.fit.probabilities - found.mixture.model.class_shares)[:, 1:]
    in_graph = loaded.rows
    del loaded
    classes = found.mixture.model.classes
    pairs = view.eigenpairs(guess)
    cut = max_cut(
        view.graph, classes if classes > 1 else asked or 2, job.rng(8), _FINAL_CUT, options.solver == "exact", pairs
    )
    labels = team.gather(found.mixture.fit.probabilities.argmax(1))
    unsupported = classes == 1 and asked is not None
    if unsupported:
        labels = with_every_class(cut.labels, asked or 2)
    blocks, block_labels = weight_blocks(view.graph, labels, 16)
    facts = {
        "cut": {"weight": cut.weight, "bound": cut.bound},
        "spectrum": {"values": (-pairs.values).tolist(), "noise_level": -view.noise_level()},
        "objective": {"name": "gain", "values": search.history},
    }
    coordinates = cut.coordinates

    if draw.max() >= SUBSET:
        job.progress.stage(ASSIGNING)
        with closing(SpectraStore(job.plan.store_bytes, options.scratch or job.folder.work)) as store:
            found = _with_all_particles(job, found, poses, store)
            coordinates = team.gather(view.place(found.mixture.as_one_class(), cut.anchors))
        # The graph's own vertices would be placed with an edge to themselves.
        coordinates[team.gather(np.isin(found.rows, in_graph))] = cut.coordinates
        labels = (
            _nearest_class(coordinates, cut, labels)
            if unsupported
            else team.gather(found.mixture.fit.probabilities.argmax(1))
        )

    mixture, final = found.mixture, found.mixture.poses
    probability = (
        np.full(len(labels), 1 / (asked or 1)) if unsupported else team.gather(mixture.fit.probabilities.max(1))
    )
    changed = job.particles.rotations is None or bool(team.sum(int(mixture.fit.moved.any())))
    return Outcome(
        team.gather(found.rows),
        labels,
        probability,
        team.gather(mixture.fit.junk),
        coordinates,
        team.gather(final.rotations),
        team.gather(final.shifts),
        deviation_map(mixture),
        blocks,
        block_labels,
        {**model_facts(job, mixture, search.gain), **facts, "poses_changed": changed},
    )


def _consensus(job: Job, loaded: Loaded, poses: Poses, few: np.ndarray, top: int) -> _Classes:
    radius, groups = top, job.particles.groups
    if job.options.resolution_angstrom is None:
        radius = working_radius(
            loaded.spectra, poses, job.for_each_image(9, 2)[loaded.rows], few, top, job.symmetry, job.team
        )
    lattice = Lattice(radius, job.symmetry)
    sample = sample_of(job, loaded.rows, loaded.spectra.take(slice(None), len(lattice.disc)), poses, lattice)
    refine = job.options.refine_poses
    return _Classes(
        *fit_consensus(sample, groups[loaded.rows], groups.max() + 1, region_on(job, lattice), refine), loaded.rows
    )


def _sharpened(job: Job, found: _Classes, loaded: Loaded, top: int, search: Search) -> _Classes:
    """Add shells while they predict better. Classes differ in finer detail than the consensus suggests."""
    groups = job.particles.groups
    while True:
        mixture, before, steps = found.mixture, search.gain, len(search.history)
        radius = min(top, round(_WIDENING * mixture.sample.lattice.radius))
        if radius == mixture.sample.lattice.radius or mixture.sample.mean(mixture.fit.probabilities.max(1)) > 0.98:
            return found
        lattice, spectra = Lattice(radius, job.symmetry), loaded.spectra.take(slice(None), len(disc(radius)))
        whitening = found.whitening.continued(
            total_whitening(spectra, lattice.disc, groups[found.rows], groups.max() + 1, job.team)
        )
        whitening.apply(spectra, groups[found.rows])
        wider = mixture.on(sample_of(job, found.rows, spectra, mixture.sample.poses, lattice), region_on(job, lattice))
        job.progress.note(f"  trying {job.particles.box_angstrom / radius:.1f} Å")
        search.polish(wider)
        if search.gain.nats < before.nats:
            search.gain, search.history = before, search.history[:steps]
            return found
        found = _Classes(wider, whitening, found.rows)
        if search.gain.nats < 1.4 * before.nats:
            return found


def _with_all_particles(job: Job, found: _Classes, poses: Poses, store: SpectraStore) -> _Classes:
    old, rows, kept = found.mixture, job.own_rows, []
    lattice, scratch = old.sample.lattice, job.options.scratch or job.folder.work
    spill = len(rows) * len(lattice.disc) * BYTES_PER_PIXEL - job.plan.store_bytes
    if spill > 0:
        if spill > shutil.disk_usage(scratch).free:
            raise InputError(
                f"{scratch}: has no room for {spill / GB:.1f} GB of cropped particles. Choose another with --scratch."
            )
        job.progress.note(f"  {spill / GB:.1f} GB of cropped particles go to {scratch}")
    for start in range(0, len(rows), BLOCK):
        loaded = job.reader.load(rows[start : start + BLOCK], lattice.radius)
        found.whitening.apply(loaded.spectra, job.particles.groups[loaded.rows])
        store.append(loaded.spectra)
        kept.append(loaded.rows)
        job.progress.advance(0.4 * start / len(rows))
    usable = np.concatenate(kept)
    fit, seen = Fit.blank(len(usable), old.model.classes), np.isin(usable, found.rows)
    fit.moved[seen], fit.own[seen] = old.fit.moved, old.fit.own
    mixture = Mixture(
        sample_of(job, usable, store, poses[np.isin(rows, usable)], lattice),
        old.model,
        fit,
        old.region,
        old.refine_poses,
    )
    for done in range(2):
        mixture.step()
        job.progress.advance(0.6 + 0.2 * done)
    mixture.look()
    return _Classes(mixture, found.whitening, usable)


def _nearest_class(coordinates: np.ndarray, cut: Cut, labels: np.ndarray) -> np.ndarray:
    centres = np.array([cut.coordinates[labels == label].mean(0) for label in range(labels.max() + 1)])
    return with_every_class((coordinates @ centres.T).argmax(1), len(centres))
