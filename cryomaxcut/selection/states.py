"""The outcome of a search for states."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from ..mixture.e_step import Fit, e_step
from ..mixture.gain import Gain
from .null_models import gain_over_one_map


class Ending(str, Enum):
    """Why a search ended. The values are those of `search_ended_by` in summary.json."""

    EVIDENCE = "evidence"  # no further division has any
    LIMIT = "limit"  # no more classes were allowed
    MEMORY = "memory"  # no more would fit
    FAILURE = "failure"  # a cut failed
    POSES = "poses"  # they do not fit the images, so there was no search
    PIXEL_SIZE = "pixel size"  # what was found follows a pixel size that is in doubt
    APPLIED = "applied"  # the classes are those of another result, so there was no search
    SIGN = "sign"  # one class is the negative of another


@dataclass(frozen=True)
class States:
    """Classes, each pair of which is told apart with evidence."""

    fit: Fit
    gain: Gain = Gain()  # of the classes over one map; with one class, that of the two which were tried
    history: tuple[float, ...] = (0.0,)  # the gain in nats a particle, after each division or widening that was kept
    ending: Ending = Ending.EVIDENCE
    may_hide_states: bool = False  # whether states would explain some of what is continuous about as well

    @staticmethod
    def without_verdict(consensus: Fit) -> States:
        """Return the outcome for poses that do not fit: then nothing can be said of states, nor of junk."""
        estimate = consensus.estimate.with_state(inlier=np.ones(len(consensus.sample)))
        return States(e_step(consensus.sample, estimate), ending=Ending.POSES)

    @property
    def classes(self) -> int:
        """The number of classes that have evidence."""
        return self.fit.model.classes

    def advance(self, fit: Fit) -> States:
        """Return the states after a step to a better `fit`."""
        gain = gain_over_one_map(fit)
        return replace(self, fit=fit, gain=gain, history=(*self.history, gain.nats / fit.sample.total))

    def end(self, ending: Ending) -> States:
        """Return the same states, of a search that ended for this reason."""
        return replace(self, ending=ending)
