"""The command, with random sides in the place of the graph's cut and eigenvectors. All else stays."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from cryomaxcut import cli
from cryomaxcut.selection import proposals


def random_sides(graph: Any, pairs: Any, rng: np.random.Generator, exact: bool) -> np.ndarray:
    return rng.integers(2, size=graph.sample.total)


if __name__ == "__main__":
    proposals.cut_in_two, proposals.from_eigenvectors = random_sides, lambda *_: None
    sys.exit(cli.main())
