"""Learning: one linear model of all particles, which only grows. A volume is kept if it predicts unseen particles."""

from __future__ import annotations

from ..continuum.factors import as_linear_model
from ..mixture.e_step import Fit, score
from ..thresholds import THRESHOLDS
from .bisection import CutError
from .controls import without_artefacts, without_overfitting
from .decision import Judge
from .evidence import is_plain
from .proposals import Proposers


def learn(fit: Fit, proposers: Proposers, judge: Judge, most_volumes: int) -> Fit | None:
    """Give each proposer its turn for as long as its volumes are kept.

    Args:
        fit: The model to start from. The differences between any classes become its first volumes.
        proposers: The sources of new volumes.
        judge: Decides on them, and keeps the record.
        most_volumes: How many maps fit in memory, the consensus among them.

    Returns:
        The fit of one class with more factors, or None if no volume was added.
    """
    sample, has_grown = fit.sample, False
    linear = score(sample, as_linear_model(sample, fit.estimate)) if fit.model.classes > 1 else fit
    for route, propose in proposers.in_order:
        for _ in range(THRESHOLDS.proposals):
            room = min(most_volumes - 1, THRESHOLDS.volumes) - linear.model.rank
            try:
                proposal = propose(linear, room) if room > 0 else None
            except CutError as failure:  # whether that leaves a verdict is decided at the end of the search
                judge.failures.append(failure)
                break
            if proposal is None:
                break
            wider = linear
            if proposal.gain.z > THRESHOLDS.evidence:
                wider = without_artefacts(score(sample, proposal.estimate.with_model(region=fit.model.region)))
            if not judge.keeps_volumes(route, proposal.gain, wider, linear):
                break
            is_nearly_done = wider.model.rank > linear.model.rank + 1 and not is_plain(proposal.gain)
            linear, has_grown = wider, True
            if is_nearly_done:  # several volumes that together gain little leave only fainter ones
                break
    return without_overfitting(linear) if has_grown else None
