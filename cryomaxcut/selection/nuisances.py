"""Which further nuisances the model needs: neighbours, poses that were overfitted, and what varies outside a mask."""

from __future__ import annotations

import numpy as np

from ..imaging.lattice import separable
from ..mixture.e_step import Fit, e_step, score
from ..mixture.graph import graph_of_unknown_differences
from ..mixture.neighbours import NeighbourWeights, measure_noise_profile
from ..mixture.nuisances import POSE_STEPS
from ..mixture.refinement import refine
from .evidence import SIGNIFICANT
from .junk_classes import class_from_junk

_LEAST_EXCESS = 0.03  # of the variance around the molecule, below which even 20,000 particles gain too little from it
_BEYOND_DOUBT = 0.998  # a mean probability. Poses that were fitted to one map make the doubt seem several times less
_MARGIN = 0.02  # of the box, left around a focus mask
_LEAST_VOLUME = 0.01  # of the box: a mask that leaves less outside is no focus
_ABOVE_NOISE = 1.2  # times the graph's noise level, which varies by a few percent between draws
_MOST_VOLUMES = 3  # each is one more slice for every particle in every pass
_STEPS = 2  # to learn their variances


def find_neighbours(consensus: Fit) -> NeighbourWeights | None:
    """Return the weights against neighbours, or None if the noise is no stronger around the molecule than on it."""
    profile = measure_noise_profile(consensus)
    if profile is None or profile.excess < max(_LEAST_EXCESS, SIGNIFICANT * profile.excess_error):
        return None
    return profile.weights()


def needs_free_poses(fit: Fit) -> bool:
    """Return whether the classes are in doubt, and a refinement has fitted the poses to these images.

    Less than noise is then left along the poses' steps, unless they are already being refined.
    """
    are_moving = fit.model.nuisances.varying[:POSE_STEPS].any()
    if are_moving or not fit.sample.refine_poses or fit.mean(fit.responsibilities.max(1)) > _BEYOND_DOUBT:
        return False
    moments = score(fit.sample, fit.estimate.with_pose_errors(fit.sample)).moments
    gradient, information = (np.sum(array[:POSE_STEPS, :POSE_STEPS]) for array in moments)
    return bool(gradient < -SIGNIFICANT * np.sqrt(2 * information))


def add_outside_nuisances(consensus: Fit, rng: np.random.Generator) -> Fit:
    """Return the fit of one map, with the strongest variations outside the model's region integrated out.

    They can then not pass for a difference inside a focus mask.
    """
    lattice = consensus.sample.lattice
    inside = np.clip(2 * separable(consensus.model.region, lattice.blur(_MARGIN)), 0, 1)
    outside = lattice.sphere * (1 - inside)
    if outside.mean() < _LEAST_VOLUME:
        return consensus
    consensus = _recover_from_junk(consensus, outside)
    sample, estimate = consensus.sample, consensus.estimate
    graph = graph_of_unknown_differences(sample, estimate.with_model(region=outside))
    pairs = graph.eigenpairs(rng)
    strong = pairs.vectors[:, pairs.values < _ABOVE_NOISE * graph.noise_level(rng)][:, :_MOST_VOLUMES]
    if not strong.size:
        return consensus
    volumes = lattice.resampled(graph.residual.volumes(strong)) * outside
    nuisances = estimate.model.nuisances.extend(sample, volumes)
    return refine(e_step(sample, estimate.with_model(nuisances=nuisances)), _STEPS)


def _recover_from_junk(consensus: Fit, outside: np.ndarray) -> Fit:
    """Bring back the particles that differ so much outside the mask that they were taken for junk."""
    sample, region = consensus.sample, consensus.model.region
    for _ in range(_MOST_VOLUMES):
        unfocused = consensus.with_estimate(consensus.estimate.with_model(region=sample.lattice.sphere))
        two = class_from_junk(unfocused)
        if two is None:
            break
        # Each class has a scale of its own. A difference that kept it would rescale the inside against the outside.
        usual, unlike = two.model.class_maps
        inside = usual * (sample.lattice.sphere - outside)
        difference = unlike - usual * (np.vdot(inside, unlike) / np.vdot(inside, usual))
        nuisances = two.model.nuisances.extend(sample, difference[None] * outside)
        one = two.estimate.as_one_class().with_model(nuisances=nuisances, region=region)
        consensus = refine(e_step(sample, one), _STEPS)
    return consensus
