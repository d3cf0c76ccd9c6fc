"""Simulated particles as cryoSPARC's files, written by cryosparc-tools."""

import numpy as np
from helpers import write_stack
from scipy.spatial.transform import Rotation

from cryomaxcut.io.optics import ANGLES, SHIFTS_ANGSTROM


def fields_of(data, folder, binning=2):
    """The case as a refinement of `binning` times coarser images would list it; its stack is put in `folder`."""
    (optics, table), count = data.tables(), len(data.labels)
    (folder / "J1/extract").mkdir(parents=True, exist_ok=True)
    write_stack(folder / "J1/extract/stack.mrc", data.images())
    angles, shifts = (np.stack([table.numbers(name) for name in names], 1) for names in (ANGLES, SHIFTS_ANGSTROM))
    pixel = optics.numbers("rlnImagePixelSize")[0]
    floats = {
        "blob/psize_A": np.full(count, pixel),
        "blob/sign": np.full(count, -1),
        "ctf/accel_kv": np.full(count, 300),
        "ctf/cs_mm": np.full(count, 2.7),
        "ctf/amp_contrast": np.full(count, 0.1),
        "ctf/df1_A": table.numbers("rlnDefocusU"),
        "ctf/df2_A": table.numbers("rlnDefocusV"),
        "ctf/df_angle_rad": np.radians(table.numbers("rlnDefocusAngle")),
        "ctf/phase_shift_rad": np.zeros(count),
        "alignments3D/pose": Rotation.from_euler("ZYZ", angles, degrees=True).as_rotvec(),
        "alignments3D/shift": shifts / pixel / binning,
        "alignments3D/psize_A": np.full(count, pixel * binning),
        "pick_stats/ncc_score": np.linspace(0, 1, count),
    }
    return {
        "uid": np.random.default_rng(0).integers(2**62, 2**64, count, np.uint64),
        "blob/path": np.array([">J1/extract/stack.mrc"] * count, object),
        "blob/idx": np.arange(count, dtype="u4"),
        "blob/shape": np.tile(np.array(data.images().shape[1:], "u4"), (count, 1)),
        **{name: values.astype("f4") for name, values in floats.items()},
    }


def saved(path, fields, slots=None, rows=slice(None), **options):
    from cryosparc.dataset import Dataset

    path.parent.mkdir(exist_ok=True)
    chosen = [name for name in fields if slots is None or name.partition("/")[0] in ("uid", *slots)]
    Dataset([(name, np.ascontiguousarray(fields[name][rows])) for name in chosen]).save(str(path), **options)
    return path
