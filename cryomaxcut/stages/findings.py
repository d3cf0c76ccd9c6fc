"""What a method has found, as typed facts. The verdict and summary.json are made from them."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any, NamedTuple, Sequence

import numpy as np

from ..analysis.populations import Populations
from ..imaging.molecule import density_at_edge
from ..mixture.model import Model
from ..selection.decision import Decision
from ..selection.states import Ending, States
from ..selection.unresolved import UnresolvedPair
from .job import Job


class SearchFacts(NamedTuple):
    """The facts of the mixture."""

    states: int  # that have evidence
    z: float  # of their gain over one map
    nats: float
    ending: Ending
    resolution_angstrom: float  # at which the particles were told apart
    subtracted: bool
    follows_contrast: float  # the share of the classes' differences that is a multiple of the consensus
    pose_error_degrees: float
    pose_error_angstrom: float
    density_at_edge: float = 0.0  # of the box, over the map's peak

    @staticmethod
    def of(job: Job, states: States, of_whole_box: Model | None = None) -> SearchFacts:
        """Return the facts of some `states`. If they span a window, the poses' errors are those `of_whole_box`."""
        sample, model, box_angstrom = states.fit.sample, states.fit.model, job.particles.box_angstrom
        turn_variance, shift_variance = (of_whole_box or model).nuisances.variances[:2]
        is_short_of_memory = states.ending == Ending.LIMIT and states.classes < job.options.most_classes
        differences, consensus = model.differences.reshape(model.classes, -1), model.consensus.ravel()
        energies = float(np.sum(differences**2) * (consensus @ consensus))
        along_consensus = np.sum((differences @ consensus) ** 2) / max(energies, 1e-30)
        views = states.fit.poses.rotations[:, :, 2]
        at_edge = density_at_edge(sample.lattice, model.consensus, sample.mean(views[:, :, None] * views[:, None]))
        has_own_edge = not (sample.is_cut_out or states.ending == Ending.POSES)
        return SearchFacts(
            states=model.classes,
            z=round(states.gain.z, 2),
            nats=round(states.gain.nats, 1),
            ending=Ending.MEMORY if is_short_of_memory else states.ending,
            resolution_angstrom=round(box_angstrom * sample.window.width / sample.lattice.radius, 2),
            subtracted=sample.subtracted,
            follows_contrast=round(float(along_consensus), 3),
            pose_error_degrees=round(float(np.degrees(np.sqrt(3 * turn_variance))), 1),
            pose_error_angstrom=round(float(np.sqrt(shift_variance) * box_angstrom), 1),
            density_at_edge=round(at_edge, 2) if has_own_edge else 0.0,
        )


class PoseFacts(NamedTuple):
    """What became of the poses."""

    changed: bool
    realigned: int = 0  # particles
    problem: str | None = None  # in words
    molecules: int = 1  # each of which has a frame of its own


class GraphFacts(NamedTuple):
    """The facts of the last cut."""

    cut_weight: float
    cut_bound: float
    eigenvalues: list[float]
    noise_level: float  # of the eigenvalues
    objective_name: str
    objective: list[float]  # after each step
    consistent_common_lines: float | None = None  # in the paper's method


class MotionFacts(NamedTuple):
    """The facts of one motion."""

    z: float
    nats: float
    strength: float  # its variance over that of one image's noise
    place: list[float]  # (z, y, x) in fractions of the box, from its corner


class PartFacts(NamedTuple):
    """The facts of one part, which some particles have and others lack."""

    z: float  # of its gain over an amount that is constant, or that only follows the view
    place: list[float]  # as in `MotionFacts`
    mass_fraction: float  # of the molecule with all its parts
    occupancy: float
    occupancy_interval: list[float]
    expected_accuracy: float  # of calling it present where its probability is over a half
    needs: list[int]  # the numbers of other parts, from 1
    excludes: list[int]
    of_conditions: list[list[float]]  # its occupancy in each, and then the rows of their covariance

    @property
    def occupancies(self) -> Populations:
        """Its occupancy in each condition."""
        return Populations(np.array(self.of_conditions[0]), np.array(self.of_conditions[1:]))


class ReferenceFacts(NamedTuple):
    """The class that is most like one of the user's references."""

    file: str
    label: int | None  # from 0; None if there is one state
    correlation: float


class ChangeFacts(NamedTuple):
    """The facts of one change that breaks the symmetry. Only one that makes states has all."""

    nature: str  # a value of `Nature`
    sites: int
    stabiliser: list[int]  # the elements of the group that leave its first site in place
    z: float
    place: list[float]  # of that site, as in `MotionFacts`
    has_valley: bool  # between the sites with it and those without
    occupancy: float | None = None
    occupancy_interval: list[float] | None = None
    coupling: str | None = None  # a value of `Coupling`
    coupling_z: float | None = None
    hill_coefficient: float | None = None
    conditions: Sequence[dict[str, Any]] = ()  # the `name` of each, with its own values of the five above


class PatternFacts(NamedTuple):
    """The facts of one kind of pattern of the sites."""

    pattern: str
    counts: list[int]  # of the sites that have each change
    label: int  # of the class that takes it
    population: float
    population_interval: list[float] | None  # None if it was found to be absent
    if_independent: float  # the population that independent sites would give it


@dataclass(frozen=True)
class Findings:
    """All facts of one classification. Classes are given by their labels, from 0."""

    search: SearchFacts
    poses: PoseFacts
    graph: GraphFacts
    decisions: tuple[Decision, ...] = ()
    motions: tuple[MotionFacts, ...] = ()
    parts: tuple[PartFacts, ...] = ()
    disorder_strength: float | None = None
    classes_are_steps: bool = False  # along the first motion
    unresolved_pairs: tuple[UnresolvedPair, ...] = ()
    may_hide_states: bool = False  # see `States.may_hide_states`
    references: tuple[ReferenceFacts, ...] = ()
    changes: tuple[ChangeFacts, ...] = ()
    patterns: tuple[PatternFacts, ...] = ()
    labels: tuple[int, ...] = ()  # that the classes are to get, if references or another result have numbered them
    unexplained: str | None = None  # what the classes of another result leave, in words
    bytes_exchanged: int = 0  # between the ranks

    def to_json(self) -> str:
        """Return the text that `from_json` reads."""
        return json.dumps(vars(self))

    @staticmethod
    def from_json(text: str) -> Findings:
        """Return the findings that an interrupted run has saved."""
        fields = json.loads(text)
        search = SearchFacts(*fields["search"])
        fields.update(
            search=search._replace(ending=Ending(search.ending)),
            poses=PoseFacts(*fields["poses"]),
            graph=GraphFacts(*fields["graph"]),
            motions=tuple(map(MotionFacts._make, fields["motions"])),
            parts=tuple(map(PartFacts._make, fields["parts"])),
            unresolved_pairs=tuple(map(UnresolvedPair._make, fields["unresolved_pairs"])),
            decisions=tuple(map(Decision._make, fields["decisions"])),
            references=tuple(map(ReferenceFacts._make, fields["references"])),
            labels=tuple(fields["labels"]),
            changes=tuple(map(ChangeFacts._make, fields["changes"])),
            patterns=tuple(map(PatternFacts._make, fields["patterns"])),
        )
        return Findings(**fields)
