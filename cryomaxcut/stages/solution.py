"""The states of the subset, with what is needed to bring more particles or more shells to them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from ..continuum.motions import Motion, Variation
from ..imaging.lattice import Lattice
from ..imaging.poses import Poses
from ..mixture.e_step import Fit
from ..mixture.estimate import Estimate
from ..mixture.whitening import Whitening
from ..selection.motions import find_variation
from ..selection.states import Ending, States
from ..subunits.changes import Subunits
from .focus_box import FocusBox


@dataclass(frozen=True)
class Solution:
    """What passes from stage to stage of the default method."""

    states: States
    whitening: Whitening
    poses: Poses  # for all of `job.local_rows`: those of the sample, and for the others, those from which it started
    focus_box: FocusBox | None = None  # if the sample spans a window
    subunits: Subunits | None = None  # if anything breaks the symmetry. The fit then has it integrated out
    coarse: tuple[Lattice, Estimate] | None = None  # with which the search ended, if shells have been added since

    @property
    def fit(self) -> Fit:
        """The fit of the states to the subset."""
        return self.states.fit

    @cached_property
    def variation(self) -> Variation | None:
        """The motions and the disorder, or None if nothing is continuous."""
        return find_variation(self.fit, self.states.ending == Ending.LIMIT) if self.fit.model.rank else None

    @property
    def motions(self) -> list[Motion]:
        """The motions, strongest first."""
        return self.variation.motions if self.variation else []
