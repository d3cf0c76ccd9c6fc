"""Damaged files give a result or a clear refusal, and leave the input and any earlier result as they were.

CRYOMAXCUT_DAMAGES sets how many are tried of each kind.
"""

import contextlib
import io
import os
import re
import shutil
import sys

import mrcfile
import numpy as np
import pytest
from helpers import ball, make_data, save_star, set_places, snapshot
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from cryomaxcut import cli
from cryomaxcut.io.cryosparc import Dataset
from cryomaxcut.io.mrc import write_map
from cryomaxcut.report.results import Results

COUNT = 60
TEXTS = [
    b"nan",
    b"-inf",
    b"1e400",
    b"1e300",
    b"-1e30",
    b"1e-320",
    b"0",
    b"-1",
    b"9" * 30,
    b"0.5",
    b"",
    b"'",
    b'"x',
    b"#",
]
TEXTS += [b"\n", b"\0", b"\xff\xfe", b"@", b"loop_", b"data_", b"_rlnVoltage", b"[1,", b"{", b"*a", b": -", b"../x"]
WORDS = [np.array(value, "<f4").tobytes() for value in (np.nan, np.inf, 3e38, -3e38, 1e-44, -1, 1e9)]
WORDS += [np.array(value, "<i4").tobytes() for value in (0, 1, 3, 12, 17, 65535, -1, 2**31 - 1)]
# For each kind: the file that is damaged, and the arguments that have it read.
KINDS = {
    "star": ("particles.star", ["particles.star"]),
    "cs": ("particles.cs", ["particles.cs"]),
    "csg": ("particles.csg", ["particles.csg"]),
    "stack": ("particles.mrcs", ["particles.star"]),
    "mask": ("mask.mrc", ["particles.star", "--mask", "mask.mrc"]),
    "reference": ("true_map_1.mrc", ["particles.star", "--reference", "true_map_1.mrc"]),
}


def write_cryosparc(data):
    table, poses = data.tables()[1], data.simulation.poses
    constants = {"blob/psize_A": 8, "blob/sign": -1, "ctf/accel_kv": 300, "ctf/cs_mm": 2.7, "ctf/amp_contrast": 0.1}
    constants.update({"alignments3D/psize_A": 8, "location/center_x_frac": 0.5, "ctf/phase_shift_rad": 0})
    floats = {
        **{name: np.full(COUNT, value) for name, value in constants.items()},
        **{f"ctf/df{axis}_A": table.numbers("rlnDefocusU") for axis in (1, 2)},
        "ctf/tilt_A": np.zeros((COUNT, 2)),
        "ctf/anisomag": np.zeros((COUNT, 4)),
        "location/center_y_frac": np.arange(COUNT) / COUNT,
        "alignments3D/pose": Rotation.from_matrix(poses.rotations).as_rotvec(),
        "alignments3D/shift": poses.shifts * 16,
    }
    fields = {
        "uid": np.arange(COUNT, dtype="u8"),
        "blob/path": np.full(COUNT, b"particles.mrcs"),
        "blob/idx": np.arange(COUNT, dtype="u4"),
        "blob/shape": np.full((COUNT, 2), 16, "u4"),
        "location/micrograph_uid": np.zeros(COUNT, "u8"),
        "location/micrograph_shape": np.full((COUNT, 2), 4000, "u4"),
        "alignments3D/split": np.arange(COUNT, dtype="u4") % 2,
        **{name: values.astype("f4") for name, values in floats.items()},
    }
    Dataset(fields, []).write(data.folder / "particles.cs")
    Dataset(fields, []).write_group(data.folder / "particles.csg", "particles.cs")


@pytest.fixture(scope="module")
def valid(tmp_path_factory):
    """A folder with every kind of input, and an earlier result."""
    data = make_data(
        tmp_path_factory.mktemp("valid"), box=16, states=1, particles=COUNT, snr=0.5, pixel_size_angstrom=8
    )
    optics, table = data.tables()
    set_places(table, np.arange(COUNT))
    for name, value in dict(rlnPhaseShift=0, rlnCtfBfactor=0, rlnCtfScalefactor=1, rlnRandomSubset=1).items():
        table.set(name, value + np.arange(COUNT) % 2, "%d")
    for name, value in dict(rlnBeamTiltX="0.1", rlnBeamTiltY="0", rlnMagMat00="1", rlnEvenZernike="[0,1,1]").items():
        optics.set(name, [value], "%s")
    save_star(data.star, [optics, table])
    write_cryosparc(data)
    write_map(data.folder / "mask.mrc", ball(16, (0, 0, 0), 0.4), 8.0)
    data.classify(2, data.folder / "out")
    return data.folder


def damaged(raw, is_text, rng):
    """With one fault. Half of them fall on the header, and most keep the file's structure, so that they get far."""
    end = min(len(raw), 1100 if is_text or raw.startswith(b"\x93") else 224) if rng.random() < 0.5 else len(raw)
    at, length, way = rng.integers(max(end, 1)), rng.integers(1, 200), rng.integers(10)
    if way == 0:
        return raw[:at]
    if way == 1:
        return raw[:at] + raw[at + length :] if length % 2 else raw[: at + length] + raw[at:]
    if way == 2:
        return raw[:at] + rng.bytes(1) + raw[at + 1 :]
    if is_text or (way == 3 and raw.startswith(b"\x93")):
        cells = list(re.finditer(rb"\S+" if is_text else rb"[\w/<|]+", raw[:end]))
        start, stop = cells[rng.integers(len(cells))].span() if cells else (0, 0)
        other = [*TEXTS, b"<u4", b"<f8", b"|S4", b"<c8", b">f4", b"3"][rng.integers(len(TEXTS) + 6)]
        return raw[:start] + other + raw[stop:]
    at = max(len(raw) - (len(raw) - at) // 4 * 4 - 2 * (way % 2) * raw.startswith(b"\x93"), 0)
    return raw[:at] + WORDS[rng.integers(len(WORDS))] + raw[at + 4 :]


@pytest.mark.parametrize("kind", KINDS)
@settings(
    max_examples=int(os.environ.get("CRYOMAXCUT_DAMAGES", 12)),
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(seed=st.integers(0, 2**32), faults=st.integers(1, 3))
def test_a_damaged_file_gives_a_result_or_a_refusal(kind, seed, faults, valid, tmp_path, undrawn, monkeypatch):
    monkeypatch.setattr(sys, "warnoptions", ["error"])  # or the command would hide numpy's warnings from this test
    (name, arguments), rng, folder = KINDS[kind], np.random.default_rng(seed), tmp_path / "case"
    os.chdir(tmp_path)
    shutil.rmtree(folder, ignore_errors=True)
    os.chdir(shutil.copytree(valid, folder))
    raw = (folder / name).read_bytes()
    for _ in range(faults):
        raw = damaged(raw, kind in ("star", "csg"), rng)
    (folder / name).write_bytes(raw)
    before = snapshot(folder)
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        status = cli.main(["classify", *arguments, "-k", "2", "-o", "out", "--overwrite", "--quiet", "--threads", "1"])
    after = snapshot(folder)
    assert status in (0, 2), errors.getvalue()
    if status == 2:
        (line,) = errors.getvalue().splitlines()
        assert re.match(r"cryomaxcut: error: .+: ", line)
        assert after == before
    else:
        results = Results.load("out")
        assert errors.getvalue() == ""
        assert len(results.labels) == results.summary["particles"]["classified"]
        assert np.isfinite(mrcfile.read("out/class001.mrc")).all()
        assert all(after[path] == content for path, content in before.items() if path.parts[0] != "out")
