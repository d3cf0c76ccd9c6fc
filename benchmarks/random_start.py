"""The command, with random sides in the place of the cut that starts each split. All else stays."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from cryomaxcut import cli
from cryomaxcut.selection.candidates import Cutter
from cryomaxcut.stages import search


def random_sides(rng: np.random.Generator, exact: bool) -> Cutter:
    def sides(graph: Any, *_: Any) -> np.ndarray:
        return rng.integers(2, size=graph.sample.total)[graph.sample.local]

    return sides


if __name__ == "__main__":
    search.maximum_cut = random_sides
    sys.exit(cli.main())
