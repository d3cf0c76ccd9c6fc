"""How far two classifications of the same particles agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment


@dataclass(frozen=True)
class Agreement:
    found: list[int]  # the class numbers of the rows of `confusion`
    reference: list[int]  # and of its columns
    confusion: np.ndarray
    matches: list[tuple[int, int]]  # (found, reference) class numbers, under the best one-to-one matching
    accuracy: float
    precision: float  # the paper's: the purity of the least pure matched class
    adjusted_rand_index: float

    def table(self) -> str:
        lines = ["found \\ reference" + "".join(f"{number:>8}" for number in self.reference)]
        lines += [
            f"{number:>17}" + "".join(f"{count:>8}" for count in row) for number, row in zip(self.found, self.confusion)
        ]
        return "\n".join(lines)


def compare(found: np.ndarray, reference: np.ndarray) -> Agreement:
    (found_numbers, rows), (reference_numbers, columns) = (
        np.unique(x, return_inverse=True) for x in (found, reference)
    )
    confusion = np.zeros((len(found_numbers), len(reference_numbers)), int)
    np.add.at(confusion, (rows, columns), 1)
    rows, columns = linear_sum_assignment(-confusion)
    hits = confusion[rows, columns]
    together, in_found, in_reference, everyone = (
        float(np.sum(counts * (counts - 1.0)) / 2)
        for counts in (confusion, confusion.sum(1), confusion.sum(0), confusion.sum())
    )
    expected, most = in_found * in_reference / max(everyone, 1), (in_found + in_reference) / 2
    return Agreement(
        found_numbers.tolist(),
        reference_numbers.tolist(),
        confusion,
        list(zip(found_numbers[rows].tolist(), reference_numbers[columns].tolist())),
        accuracy=float(hits.sum() / confusion.sum()),
        precision=float((hits / confusion.sum(1)[rows]).min()),
        adjusted_rand_index=(together - expected) / (most - expected) if most != expected else 1.0,
    )
