"""A mask lies where its header puts it."""

from itertools import permutations

import mrcfile
import numpy as np
import pytest
from helpers import ball, make_data
from hypothesis import given
from hypothesis import strategies as st

from cryomaxcut import InputError
from cryomaxcut.io.mask import read_mask

BALL = ball(32, (0.2, -0.1, 0.05), 0.12)
AXES = [(np.arange(32) - 16) / 32] * 3


def saved(path, values, voxel=8.0, **header):
    with mrcfile.new(path, np.ascontiguousarray(values), "gzip" if path.suffix == ".gz" else None, True) as file:
        file.voxel_size = voxel
        for name, value in header.items():
            setattr(file.header, name, value)
    return path


def read(path):
    mask = read_mask(path, 32, 256.0)
    return mask.on(AXES), mask.warnings


@given(
    order=st.sampled_from(list(permutations((1, 2, 3)))),
    corner=st.tuples(st.integers(1, 9), st.integers(1, 5), st.integers(9, 14)),
    by_start=st.booleans(),
    from_centre=st.booleans(),
)
def test_a_cropped_mask_with_any_axis_order(tmp_path_factory, order, corner, by_start, from_centre):
    """`order` is that of columns, rows and sections, with 1 for x; the `corner` is z, y, x."""
    cropped = BALL[corner[0] : 27, corner[1] : 22, corner[2] :]
    xyz = np.array(corner[::-1]) - 16 * from_centre
    starts = {f"n{letter}start": xyz[axis - 1] for letter, axis in zip("xyz", order)}
    path = saved(
        tmp_path_factory.mktemp("mask") / "mask.mrc",
        cropped.transpose([3 - axis for axis in order[::-1]]),
        **dict(zip(("mapc", "mapr", "maps"), order)),
        **(starts if by_start else {"origin": tuple(8.0 * xyz)}),
    )
    values, warnings = read(path)
    assert np.allclose(values, BALL, atol=0.01)
    assert warnings == []


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("ones.mrc", (BALL > 0.5).astype("i1")),
        ("unsigned.mrc", (255 * (BALL > 0.5)).astype("u1").view("i1")),
        ("signed.mrc", np.where(BALL > 0.5, 127, -128).astype("i1")),
        ("packed.mrc.gz", (BALL > 0.5).astype("f4")),
    ],
)
def test_bytes_and_compression(name, stored, tmp_path):
    assert np.allclose(read(saved(tmp_path / name, stored))[0], BALL > 0.5, atol=1e-5)


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"origin": (-128, -128, -128)}, None),
        ({"origin": (900, 900, 900)}, "was ignored"),
        ({"voxel": 2}, "voxels of 2 Å and is 64 Å wide"),
        ({"voxel": 32}, "1024 Å wide"),
        ({"voxel": 0}, "no pixel size"),
    ],
)
def test_a_mask_of_the_particles_box_stays_on_them(header, words, tmp_path):
    values, warnings = read(saved(tmp_path / "mask.mrc", BALL, **header))
    assert np.allclose(values, BALL, atol=0.01)
    assert words in warnings[0] if words else warnings == []


def test_a_cropped_mask_outside_the_box_is_refused(tmp_path):
    with pytest.raises(InputError, match="origin or start puts the mask outside"):
        read(saved(tmp_path / "mask.mrc", BALL[10:26, 6:22, 14:30], origin=(900, 900, 900)))


def test_a_tiny_mask_is_named_and_shown_and_makes_no_state(tmp_path):
    data = make_data(tmp_path, states=1, particles=400, snr=0.5)
    mask = saved(tmp_path / "mask.mrc", ball(40, (0.2, -0.1, 0.05), 0.12), 1.5)
    results = data.classify(2, tmp_path / "out", mask=mask)
    assert not results.heterogeneous
    assert any("is 60 Å wide, and the particles' box is 256 Å" in warning for warning in results.warnings)
    assert 'alt="The mask on the map"' in (results.folder / "report.html").read_text("utf-8")
