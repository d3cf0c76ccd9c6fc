"""The command, with random sides in the place of the cut that starts each split. All else stays."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from cryomaxcut import cli
from cryomaxcut.methods import finding
from cryomaxcut.states.starts import Cutter


def random_sides(rng: np.random.Generator, exact: bool) -> Cutter:
    def sides(view: Any, *_: Any) -> np.ndarray:
        return rng.integers(2, size=view.sample.total)[view.sample.own]

    return sides


if __name__ == "__main__":
    finding.maximum_cut = random_sides
    sys.exit(cli.main())
