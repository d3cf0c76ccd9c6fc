"""Which of the user's references each class is the state of."""

from __future__ import annotations

import numpy as np

from ..mixture.e_step import Fit
from ..mixture.references import RESEMBLES, correlate_references, scale_to, whiten

_SAME_WAY = 0.5  # the cosine between the difference of two classes and that of their references


def reference_labels(fit: Fit, references: np.ndarray) -> tuple[int, ...]:
    """Return for each class the label of its reference. Those that have none follow the references, largest first.

    A class need not be most like its own: the map of a rare state is drawn toward the others. It must then differ from
    the class of the reference that it is most like as the two references do.
    """
    from scipy.optimize import linear_sum_assignment  # a slow import, which most jobs do not need

    correlations, model = correlate_references(fit, references), fit.model
    are_mutual = (correlations == correlations.max(0)) & (correlations == correlations.max(1, keepdims=True))
    class_of = dict(zip(*(part.tolist() for part in linear_sum_assignment(-correlations - are_mutual))))
    known = whiten(fit.sample, scale_to(fit.sample, references, model.consensus))
    found, labels = whiten(fit.sample, model.class_maps), {}
    for reference, label in class_of.items():
        nearest = int(correlations[:, label].argmax())
        ours, theirs = found[label] - found[class_of.get(nearest, label)], known[reference] - known[nearest]
        differs_alike = ours @ theirs > _SAME_WAY * np.linalg.norm(ours) * np.linalg.norm(theirs)
        if correlations[reference, label] > RESEMBLES and (nearest == reference or differs_alike):
            labels[label] = reference
    others = [label for label in np.argsort(-model.shares, kind="stable").tolist() if label not in labels]
    labels.update({label: len(references) + place for place, label in enumerate(others)})
    return tuple(labels[label] for label in range(model.classes))
