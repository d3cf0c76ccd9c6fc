"""Particles whose pixel size has proved to be wrong."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..runtime.executor import Executor
from .microscope import fits_without_new_defocus, put_pixel_sizes, scale_defocus
from .optics import Columns
from .particles import ParticleSet


def rescaled(particles: ParticleSet, members: np.ndarray, scale: float, executor: Executor) -> ParticleSet:
    """Return the set in which the booleans `members` have `scale` times their pixel size. Its tables change in place.

    A defocus that was estimated with the wrong pixel size is too small by the square of that scale.
    """
    factors, ctf, rows = np.where(members, scale, 1), particles.ctf, np.flatnonzero(members)
    sizes, mended = particles.pixel_sizes * factors, {*particles.mended, "pixel size"}
    stated = particles.pixel_sizes[rows[0]]
    columns = Columns(particles.table, particles.optics) if executor.is_root else None
    if ctf and not executor.from_root(partial(fits_without_new_defocus, particles.stacks, ctf, rows, stated, scale)):
        ctf, mended = ctf.with_defocus_times(factors**2), {*mended, "defocus"}
        if columns:
            scale_defocus(columns, factors**2)
    if columns:
        put_pixel_sizes(columns, sizes)
    in_doubt = particles.pixel_size_in_doubt & ~members
    return replace(particles, pixel_sizes=sizes, ctf=ctf, mended=sorted(mended), pixel_size_in_doubt=in_doubt)
