"""The user's mask and references, on the lattice of a sample."""

from __future__ import annotations

import numpy as np

from ..errors import InputError
from ..imaging.lattice import Lattice
from ..imaging.molecule import surrounding_ball
from ..imaging.window import WHOLE_BOX, Window
from ..mixture.e_step import Fit
from ..mixture.sample import Sample
from .job import Job

_SYMMETRY_RIPPLE = 0.1  # what interpolation leaves outside the copies of a mask
_EMPTY_MASK = 0.05
# Of the box: room for a domain that is too rare to show in the consensus. Without neighbours, 0.05 to 0.2 does as well.
_NEAR = 0.1


def region_on(job: Job, lattice: Lattice, window: Window = WHOLE_BOX) -> np.ndarray:
    """Return where classes may differ. Under symmetry, every copy of the mask counts."""
    if job.mask is None:
        return lattice.sphere
    region = job.mask.on(job.in_input(window).axes(lattice))
    if len(job.symmetry) > 1:
        region = lattice.symmetrised(region[None], job.executor)[0]
        region = np.clip((region - _SYMMETRY_RIPPLE) / (1 - _SYMMETRY_RIPPLE), 0, 1)
    region = (region * lattice.sphere).astype(np.float32)
    if region.max() < _EMPTY_MASK:
        raise InputError(f"{job.options.mask or job.particles.path}: the mask is empty within the particles' box.")
    return region


def near_region(job: Job, consensus: Fit) -> np.ndarray:
    """Return where states are sought first: in the focus mask, or else around the molecule."""
    model = consensus.model
    return model.region if job.mask else surrounding_ball(consensus.sample.lattice, model.consensus, _NEAR)


def references_on(job: Job, sample: Sample) -> np.ndarray:
    """Return the (references, n, n, n) maps on the sample's lattice."""
    volumes = [known.on(sample.lattice, job.in_input(sample.window)) for known in job.references]
    return np.array(volumes, np.float32).reshape(-1, *sample.lattice.sphere.shape)
