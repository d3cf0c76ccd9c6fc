"""Maps and their FSC, against RELION's."""

import subprocess

import mrcfile
import numpy as np
from helpers import correlation, low_pass, require

from cryomaxcut.reconstruction.fsc import resolution_angstrom, shell_correlation


def test_fsc_ends_where_the_shared_signal_does():
    rng = np.random.default_rng(0)
    signal = low_pass(rng.normal(size=(40,) * 3), 0.5) * 5
    curve = shell_correlation(signal + rng.normal(size=signal.shape), signal + rng.normal(size=signal.shape))
    assert resolution_angstrom(curve, 80.0) == 8.0


def test_maps_agree_with_relion_reconstruct_of_our_star_file(small, small_result, tmp_path):
    require("relion_reconstruct")
    for number, half, name in ((1, [], "class001.mrc"), (2, ["--subset", "2"], "class002_half2.mrc")):
        subprocess.run(
            [
                "relion_reconstruct",
                "--i",
                small_result.folder / "particles.star",
                "--o",
                tmp_path / "map.mrc",
                "--ctf",
                "--class",
                str(number),
                *half,
            ],
            cwd=small.folder,
            check=True,
            capture_output=True,
        )
        ours, theirs = (
            low_pass(mrcfile.read(path), 0.5) for path in (small_result.folder / name, tmp_path / "map.mrc")
        )
        assert correlation(ours, theirs) > 0.97
