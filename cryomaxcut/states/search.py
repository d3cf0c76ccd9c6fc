"""The alternation: cut the residual graph, refine classes and poses, drop what has no evidence, cut what is left."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np

from ..cut import Effort, max_cut
from ..imaging.lattice import separable
from .cutting import MixtureGraph
from .evidence import Gain, overall_gain, weakest_pair
from .mixture import Mixture
from .placing import place_classes

QUICK = Effort(relaxation=3, flips=1, bound=0, rank=8, random_starts=0)
_MOST_STEPS = 30
_LEAST_STEPS = 7  # before a class without evidence is given up
_CLEAR = 10  # standard errors
_SETTLED = 0.03
_MOST_AUTOMATIC = 12
_OUTSIDE_MOST = 3


class Search:
    def __init__(self, consensus: Mixture, rng: np.random.Generator, exact: bool, note: Callable[[str], None]) -> None:
        self.consensus, self._rng, self._exact, self._note = consensus, rng, exact, note
        self._own = consensus.sample.team.own(len(consensus.sample))
        self.history: list[float] = []  # the gain over one class, in nats a particle, after each step
        self.gain = Gain(0, 0)

    def set_aside_the_outside(self) -> None:
        """Learn what varies outside the focus mask, so that it cannot pass for a difference inside."""
        mixture, lattice = self.consensus, self.consensus.sample.lattice
        outside = lattice.sphere * (1 - np.clip(2 * separable(mixture.region, lattice.blur(0.02)), 0, 1))
        if outside.mean() < 0.01:
            return
        view = MixtureGraph(mixture, outside, self._rng)
        pairs = view.eigenpairs()
        strong = pairs.vectors[:, pairs.values < 1.2 * view.noise_level()][:, :_OUTSIDE_MOST]
        if strong.size:
            volumes = lattice.resampled(view.residual.volumes(strong)) * outside
            energy = (
                2 * np.sum(np.abs(lattice.fft(volumes)) ** 2 * mixture.sample.density, (1, 2, 3)) / mixture.sample.total
            )
            mixture.model = replace(
                mixture.model,
                outside=(volumes / np.sqrt(energy)[:, None, None, None]).astype(np.float32),
                variances=np.r_[mixture.model.variances, np.ones(len(volumes))],
            )
            for _ in range(2):
                mixture.step()

    def run(self, classes: int | None) -> tuple[Mixture, MixtureGraph]:
        """At most `classes` classes (any number if None), each with evidence; and the first graph."""
        view = MixtureGraph(self.consensus, self.consensus.region, self._rng)
        cut = max_cut(view.graph, classes or 2, self._rng, QUICK, self._exact, view.eigenpairs())
        best = self.from_labels(cut.labels[self._own], classes or 2)
        while 1 < best.model.classes < (classes or _MOST_AUTOMATIC):
            kept = self.gain, len(self.history)
            trial = self._settle(self._split_one(best), best.model.classes)
            if trial.model.classes <= best.model.classes:
                self.gain, self.history = kept[0], self.history[: kept[1]]
                break
            best = trial
        return best, view

    def from_labels(self, labels: np.ndarray, classes: int) -> Mixture:
        return self._settle(self.consensus.divided(np.zeros(classes, int), _softened(labels, classes)), 1)

    def _split_one(self, mixture: Mixture) -> Mixture:
        """Cut the graph of what the classes leave unexplained, and divide the class that it fits best."""
        view, probabilities = MixtureGraph(mixture, mixture.region, self._rng), mixture.fit.probabilities
        sides = max_cut(view.graph, 2, self._rng, QUICK, self._exact, view.eigenpairs()).labels
        signed = mixture.sample.team.gather(probabilities) * (2.0 * sides - 1)[:, None]
        chosen = int(
            np.argmin(np.sum(signed * view.graph.multiply(signed), 0) / np.maximum(np.abs(signed).sum(0), 1) ** 1.5)
        )
        parts = probabilities[:, chosen, None] * _softened(sides[self._own], 2)
        probabilities = np.c_[probabilities, parts[:, 1]]
        probabilities[:, chosen] = parts[:, 0]
        return mixture.divided(np.r_[: mixture.model.classes, chosen], probabilities)

    def polish(self, mixture: Mixture) -> None:
        """Let settled classes take in further shells: one step to see them, and two to use them."""
        for _ in range(3):
            self._step(mixture, 0)

    def _step(self, mixture: Mixture, damping: float) -> float:
        """Returns the share of the particles that changed class."""
        before = mixture.fit.probabilities
        mixture.step(damping=damping)
        self.gain = overall_gain(mixture)
        self.history.append(self.gain.nats / mixture.sample.total)
        change = float(mixture.sample.mean(np.abs(mixture.fit.probabilities - before).sum(1))) / 2
        shares = ", ".join(f"{share:.0%}" for share in mixture.model.class_shares)
        self._note(
            f"  step {len(self.history)}: classes of {shares}; {change:.1%} moved; evidence z = {self.gain.z:.1f}"
        )
        return change

    def _settle(self, mixture: Mixture, floor: int) -> Mixture:
        """Refine until the classes stop changing, joining those without evidence, down to `floor` classes."""
        reach, weak_history = 1.0, [np.inf]
        for step in range(1, _MOST_STEPS + mixture.model.classes):
            # Maps of classes that hardly differ swing between too alike and too far apart.
            change = self._step(mixture, 0.3 * (weak_history[-1] < _CLEAR))
            pair, weak = weakest_pair(mixture)
            stalled = step >= _MOST_STEPS or (step > 4 and self.history[-1] < 1.004 * self.history[-3])
            hopeless = step >= _MOST_STEPS or (step >= _LEAST_STEPS and weak.z < max(0.7, weak_history[-2] + 0.3))
            weak_history.append(weak.z)
            if weak.is_significant:
                # The first steps still echo the noise that the cut fitted, which only weak evidence could be.
                settled = stalled or change < _SETTLED * mixture.model.class_shares.min() ** 0.5
                if settled and (weak.z > _CLEAR or step >= _LEAST_STEPS):
                    break
            elif hopeless:
                members = np.eye(mixture.model.classes)
                members[pair[0]] += members[pair[1]]
                mixture, weak_history = mixture.merged(np.delete(members, pair[1], 0)), [np.inf, np.inf]
                if mixture.model.classes <= floor:
                    break
                continue
            if step > 2 and self.history[-1] < 0.97 * self.history[-2]:
                reach /= 2
            if step > 1 and self.gain.is_significant:
                place_classes(mixture, reach)
        return mixture


def _softened(labels: np.ndarray, classes: int) -> np.ndarray:
    return np.eye(classes)[labels] * 0.9 + 0.1 / classes
