"""Whether classes are real: how much better they predict particles that did not help to build them.

Every test is `gain_over` a null model, which is given by its cross-validated fit of each particle.
The null model of some classes is the same mixture with one map in their place.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..imaging.lattice import Lattice
from ..imaging.molecule import distortions, envelope, image_radius, pose_derivatives, without_spherical_mean
from ..imaging.poses import from_euler
from .assessment import Pass, glance
from .placing import best_single_map, fit_blends
from .sample import Sample

SIGNIFICANT = 4.0  # standard errors: chance passes it once in 30,000 tests, and a run makes tens
_PAIRS_FOR_EACH_CLASS = 2  # only pairs whose maps are close can be the weakest
_SHELLS, _SHELL_WIDTH = 4, 0.05  # around the molecule; a fraction of the box
_FILTER_SHELLS = 2  # between the knots of a filter
_TURN_DEGREES = np.array([50.0, 75.0, 110.0])  # Euler angles that are far from every usual symmetry


@dataclass(frozen=True)
class Gain:
    """How much better one model predicts the particles than another."""

    nats: float  # of cross-validated log-likelihood, summed over the particles
    z: float  # the same in standard errors

    @staticmethod
    def of(mean: float, square: float, particles: float) -> Gain:
        """From the `mean` gain of so many `particles`, and the mean of its `square`."""
        # A true model's gain has a variance of twice its mean. Classes that have all but merged can gain a few nats
        # with far less scatter than that, which is no evidence.
        variance = max(square - mean**2, 2 * abs(mean), 1e-30)
        return Gain(float(mean * particles), float(mean * np.sqrt(particles / variance)))

    @property
    def is_significant(self) -> bool:
        """Whether it counts as evidence."""
        return self.z > SIGNIFICANT


def gain_over(found: Pass, null_fit: np.ndarray) -> Gain:
    """Equation 7 of docs/methods.md, against a model whose `Pass.fit` is the (N,) `null_fit`."""
    sample, gains = found.sample, (found.fit - null_fit) * found.model.reliance
    # Copies of an image have the same noise, so their gains are one observation.
    together = gains if sample.images is None else np.bincount(sample.images, gains)[sample.images]
    mean, square = sample.mean(np.c_[gains, gains * together])
    return Gain.of(mean, square, sample.total)


def fit_if_joined(found: Pass, classes: list[int]) -> np.ndarray:
    """`Pass.fit` with one map for `classes`, without another pass.

    That map is their best blend, not their mean: else a class would gain just by being a better map of the same state.
    """
    shares, scores = found.model.shares, found.findings.scores.copy()
    scores[:, classes] = fit_blends(found, best_single_map(found, classes)).scores
    return np.logaddexp.reduce(scores + np.log(shares), axis=1)


def overall_gain(found: Pass) -> Gain:
    """Of all the classes over one map."""
    classes = list(range(found.model.classes))
    return gain_over(found, fit_if_joined(found, classes)) if len(classes) > 1 else Gain(0, 0)


def gain_over_impostors(found: Pass) -> Gain:
    """The least gain of the classes over two mixtures that have as many classes, and no states.

    The first differs as the classes do in all that is not a state. The nuisances have Gaussian priors, and micrographs
    of two kinds are not Gaussian. The second has the rest of the differences too, but turned to where no particle has
    them: it fits what is only more noise than the model expects. It counts if that is a gain.
    """
    sample, model, classes = found.sample, found.model, found.model.classes
    one = model.blended(np.repeat(best_single_map(found, list(range(classes))), classes, 0), model.shares)
    differences = model.maps.mean(0) - one.consensus
    harmless = sample.part_in_span(differences, not_states(sample, one.consensus))
    turned = sample.executor.split_map(_turned, without_spherical_mean(sample.lattice, differences - harmless))
    first, second = (glance(sample, replace(one, maps=one.maps + offsets)) for offsets in (harmless, harmless + turned))
    return gain_over(found, (second if gain_over(second, first.fit).nats > 0 else first).fit)


def _turned(volumes: np.ndarray) -> np.ndarray:
    turn, centre = from_euler(_TURN_DEGREES[None])[0], np.full(3, volumes.shape[-1] // 2)
    return np.array([ndimage.affine_transform(volume, turn, centre - turn @ centre) for volume in volumes])


def _backgrounds(lattice: Lattice, volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Volumes that span a ramp in the ice, and the smooth mean of neighbours: more of them, or more on some side."""
    z, y, x = (np.indices(volume.shape) - lattice.size // 2) / lattice.size
    radii = np.linspace(image_radius(lattice, volume) + _SHELL_WIDTH, 0.5, _SHELLS)
    shells = [np.exp(-0.5 * ((lattice.distance - radius) / _SHELL_WIDTH) ** 2) for radius in radii]
    around = [shell * side for shell in shells for side in (1, x, y, z)]
    around += [x * y, y * z, z * x, x * x - y * y, y * y - z * z]
    return (np.concatenate([[x, y, z], around * (1 - mask)]) * lattice.sphere).astype(np.float32)


def not_states(sample: Sample, volume: np.ndarray) -> np.ndarray:
    """Volumes that span a change of pose, background or scale, and any filter: a contrast, a blur, a wrong CTF."""
    lattice, mask = sample.lattice, envelope(sample.lattice, volume)
    if sample.is_cut_out:  # there, a change of pose is a domain that moves, and a filter one that is absent
        return np.array(np.broadcast_arrays(*np.ix_(lattice.axis, lattice.axis, lattice.axis))) * lattice.sphere
    parts = [pose_derivatives(lattice, volume, mask), _backgrounds(lattice, volume, mask)]
    if not sample.subtracted:  # of a small remainder, these together can make it vanish
        centres = np.arange(0, lattice.radius + _FILTER_SHELLS, _FILTER_SHELLS)[:, None, None, None]
        bands = np.maximum(1 - np.abs(lattice.frequency - centres) / _FILTER_SHELLS, 0) * lattice.passband
        parts += [distortions(lattice, volume, mask)[:2], lattice.filtered(volume, bands)]
    return np.concatenate(parts)


def weakest_pair(found: Pass) -> tuple[list[int], Gain]:
    """The two classes that are told apart with the least evidence, and that evidence."""
    model = found.model
    flat, shares = (model.maps.mean(0) - model.consensus).reshape(model.classes, -1), model.shares
    gram = flat @ flat.T
    cost = (np.diag(gram)[:, None] + np.diag(gram) - 2 * gram) / (1 / shares[:, None] + 1 / shares)  # Ward's
    pairs = sorted(zip(*np.triu_indices(len(flat), 1)), key=lambda pair: cost[pair])
    tested = (list(pair) for pair in pairs[: _PAIRS_FOR_EACH_CLASS * len(flat)])
    gains = [(pair, gain_over(found, fit_if_joined(found, pair))) for pair in tested]
    return min(gains, key=lambda entry: entry[1].z)
