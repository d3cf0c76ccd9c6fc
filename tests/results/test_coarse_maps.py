"""Maps with a coarser pixel than the images."""

import mrcfile
import numpy as np
import pytest
from helpers import command, correlation, job_of, low_pass
from scipy.signal import resample

from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")


def test_maps_at_a_coarser_pixel_are_the_full_ones_without_their_detail(small, small_result, tmp_path):
    done = command("classify", small.star, "-k", 2, "-o", tmp_path, "--map-pixel", 13)
    assert done.returncode == 0, done.stderr
    results = Results.load(tmp_path)
    assert np.array_equal(results.labels, small_result.labels)
    assert results.map_pixel_angstrom == pytest.approx(12.8)
    assert any("12.8 Å limits the resolution" in warning for warning in results.warnings)
    assert results.classes[0]["fsc"][2:8] == pytest.approx(small_result.classes[0]["fsc"][2:8], abs=0.02)
    for path in tmp_path.glob("*.mrc"):
        with mrcfile.open(path) as file:
            assert (file.data.shape, float(file.voxel_size.x)) == ((20, 20, 20), pytest.approx(12.8))
    coarse, full = (mrcfile.read(folder / "class001.mrc") for folder in (tmp_path, small_result.folder))
    for axis in range(3):
        full = resample(full, 20, axis=axis)
    coarse, full = low_pass(coarse, 0.8), low_pass(full, 0.8)
    assert correlation(coarse, full) > 0.995
    assert coarse.std() == pytest.approx(full.std(), rel=0.03)


@pytest.mark.parametrize(("pixel", "box"), [(None, 32), (1, 32), (8.1, 32), (9, 28), (1e6, 16)])
def test_maps_are_never_finer_than_the_images_nor_too_small(pixel, box, small):
    assert job_of(small.star, map_pixel_angstrom=pixel).plan.map_box == box
