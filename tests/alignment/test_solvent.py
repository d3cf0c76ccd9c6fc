import numpy as np
import pytest
from helpers import ball

from cryomaxcut.alignment.solvent import flattened
from cryomaxcut.imaging.lattice import Lattice


@pytest.mark.parametrize("sign", [1, -1])
def test_a_faint_island_goes_and_a_dense_one_or_a_weak_domain_stays(sign):
    lattice = Lattice(15)
    places = [(0, 0, 0), (0.23, 0, 0), (0, 0.34, 0), (0, 0, -0.34)]
    core, weak, faint, dense = (ball(lattice.size, at, 0.08 if any(at) else 0.17) for at in places)
    volume = (sign * (np.maximum(core, 0.4 * weak) + 0.6 * faint + 1.2 * dense)).astype(np.float32)
    left = flattened(lattice, volume)
    shares = [np.sum(left * part) / np.sum(volume * part) for part in (core, weak, faint, dense)]
    assert shares == pytest.approx([1, 1, 0, 1], abs=0.08)
