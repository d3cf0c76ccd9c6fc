"""The different molecules among images that have no poses: a map for each, in a frame of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable, Sequence

import numpy as np

from ..alignment.ab_initio import FINAL_RADIUS, LEAST_IMAGES, Reference
from ..alignment.centring import Centring, ring_shifts
from ..alignment.comparison import Comparison
from ..alignment.matching import best_of
from ..imaging.lattice import Lattice
from ..io.known_maps import KnownMap
from ..states.assessment import Pass, assess
from ..states.coherence import recruited
from ..states.consensus import fit_consensus
from ..states.model import Model
from ..states.parting import parted
from ..states.sample import Sample

_MUCH_JUNK = 0.1  # with more, the first map is made again without it
# A molecule of the same size is not taken for junk, but what the map leaves of it reads as noise. Ice alone spreads the
# logarithm of the noise by about 0.06. With more than the first number, the second's share of the images is looked at.
_UNEVEN_NOISE, _WORST = 0.1, 0.35
_LEAST_SIGNAL = 0.01  # of the noise's power: a shell whose signal is too faint to measure still counts


@dataclass(frozen=True)
class MoleculeFinder(Comparison):
    """For some whitened `images`, which one rank holds."""

    note: Callable[[str], None]

    def molecules(self, known: Sequence[KnownMap], most: int, report: Callable[[float], None]) -> list[Reference]:
        """At most so many. The first are those of the `known` maps, in their frames, but made from the images alone."""
        found = self._like(known) if known else [self.aligner.from_nothing(self.images, report)]
        if len(found) > 1:
            return self.needed(self._on_own_images(found))
        (first,), sieved = found, self._screened(found[0])
        if np.mean(junk := sieved.model.real < 0.5) > _MUCH_JUNK and np.sum(~junk) >= LEAST_IMAGES:
            first = self.aligner.improved(self.images.take(~junk), sieved.poses[~junk])
            sieved = self._screened(first)
        return self.needed(self._with_others(first, sieved, most))

    def _on_own_images(self, molecules: list[Reference]) -> list[Reference]:
        """Each map made anew from the images that fit it best, in order of their number, if they are enough."""
        poses, labels = best_of(self.matched(molecules))
        counts = np.bincount(labels, minlength=len(molecules))
        return [
            self.aligner.improved(self.images.take(labels == label), poses[labels == label])
            for label in np.argsort(-counts, kind="stable")
            if counts[label] >= min(LEAST_IMAGES, counts.max())
        ]

    def _like(self, known: Sequence[KnownMap]) -> list[Reference]:
        reach, lattice = self.aligner.max_shift, Lattice(min(FINAL_RADIUS, self.aligner.radius))
        centring = Centring.of(self.images, ring_shifts(self.images, reach), reach)
        volumes = self._as_in_images(lattice, np.array([one.on(lattice) for one in known]), centring)
        starts = [Reference(volume, lattice.radius, centring) for volume in volumes]
        first, *others = self._on_own_images(starts)
        found = [first]
        for other in others:
            found += [other] if self.is_unlike(other, found) else []
        return self._on_own_images(found) if others and len(found) == 1 else found

    def _as_in_images(self, lattice: Lattice, volumes: np.ndarray, centring: Centring) -> np.ndarray:
        """`volumes` with the sign of the images, and their power in each shell, whatever their scale and sharpening."""
        pixels, spectra = lattice.disc, lattice.fft(np.fft.ifftshift(volumes, (1, 2, 3)))
        part = self.images.take(slice(None), len(pixels))
        power, ctf_power = pixels.shell_means(np.array([np.abs(part.values) ** 2, part.ctf**2]).mean(1))
        wanted = np.r_[0, np.maximum(power - 2, 2 * _LEAST_SIGNAL) / ctf_power, 0]
        gains = [np.sqrt(wanted / (lattice.shell_means(np.abs(one) ** 2) + 1e-30))[lattice.shell] for one in spectra]
        rings = [lattice.shell_means(one.real * gain)[1 : len(centring.rings) + 1] for one, gain in zip(spectra, gains)]
        signs = np.where(np.array(rings) @ (centring.rings * ctf_power[: len(centring.rings)]) < 0, -1, 1)
        return lattice.filtered(volumes, signs[:, None, None, None] * np.array(gains)) * lattice.sphere

    def _with_others(self, first: Reference, found: Pass, most: int) -> list[Reference]:
        """What fits no map so far is given a map of its own. That is a molecule if it makes a coherent class."""
        molecules = [first]
        while len(molecules) < most:
            tries = (self._from_pool(found, pool, molecules) for pool in _pools(found.model))
            if (more := next(filter(None, tries), None)) is None:
                break
            found, molecules = more
        return molecules

    def _from_pool(
        self, found: Pass, pool: np.ndarray, molecules: list[Reference]
    ) -> tuple[Pass, list[Reference]] | None:
        """The pass and the `molecules` with one more, or None."""
        self.note(f"  seeking another molecule among {pool.mean():.0%} of the images, which fit badly")
        candidate = self.aligner.from_nothing(self.images.take(pool))
        if self.is_repeat(candidate, molecules):
            return None
        poses = found.sample.poses.with_rows(pool, self.matched([candidate], pool)[0].poses)
        model = replace(found.model.disowned(pool), real=found.model.real * ~pool)
        if recruited(assess(replace(found.sample, poses=poses), model)) is None:
            return None
        # A map that was made from both molecules resembles both, until they have parted.
        more = self._on_own_images([*molecules, candidate])
        unlike = (self.is_unlike(one, more[:k] + more[k + 1 :]) for k, one in enumerate(more))
        if len(more) <= len(molecules) or not all(unlike):
            return None
        poses, labels = best_of(self.matched(more))
        return parted(replace(found, sample=replace(found.sample, poses=poses)), labels), more

    def _screened(self, molecule: Reference) -> Pass:
        lattice, count = Lattice(molecule.radius), len(self.images)
        spectra, signs = self.images.take(slice(None), len(lattice.disc)), self.aligner.rng.choice([-1.0, 1.0], count)
        sample = Sample(spectra, self.matched([molecule])[0].poses, signs, None, lattice, True, self.aligner.executor)
        return fit_consensus(sample, lattice.sphere, np.zeros(count, int), 1)[0]


def _pools(model: Model) -> list[np.ndarray]:
    """Booleans for the images in which another molecule may hide: the junk, and those that seem far noisier."""
    junk, logs = model.real < 0.5, np.log(model.noise)
    pools = [junk]
    if (~junk).any() and np.std(logs[~junk]) > _UNEVEN_NOISE:
        pools.append(~junk & (logs > np.quantile(logs[~junk], 1 - _WORST)))
    return [pool for pool in pools if pool.sum() >= LEAST_IMAGES]
