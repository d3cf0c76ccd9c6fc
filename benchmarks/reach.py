"""States that are fine, rare, many or unlike, raw picks, and references."""

from __future__ import annotations

import shutil
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from common import Bench, run_parts
from scipy import fft, ndimage

from cryomaxcut.imaging.poses import from_euler, nearest_orthogonal
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.particles import ANGLES
from cryomaxcut.io.star import read_star, write_star

_SHOWN = ("accuracy", "recall", "purity", "seconds", "peak_gb")


def show(name: str, found: dict[str, Any], **more: Any) -> None:
    summary = found["summary"]
    facts = {"states": summary["evidence"]["supported_classes"], "z": summary["evidence"]["z"]}
    facts.update({key: round(found[key], 3) for key in _SHOWN if key in found})
    print(name, {**facts, "Å": summary["working_resolution_angstrom"], **more}, flush=True)


def fine(bench: Bench) -> None:
    for name in ("micelle-hairpin", "spike-expanded", "micelle-elevator"):
        show(name, bench.ours(bench.case(name), 2, "--mask", "mask.mrc"))


def rare(bench: Bench) -> None:
    show("lsu-rare", bench.ours(bench.case("lsu-rare"), 2))


def rarest(bench: Bench) -> None:
    """`lsu-rare` with only some of its 500 rare particles."""
    case = bench.case("lsu-rare")
    is_rare, (optics, table) = np.load(case / "truth.npz")["labels"] == 2, read_star(case / "particles.star")
    for count in (400, 300, 250, 0):
        kept, folder = ~is_rare | (np.cumsum(is_rare) <= count), bench.work / f"rarest-{count}"
        folder.mkdir(exist_ok=True)
        if not (folder / "particles.mrcs").exists():
            (folder / "particles.mrcs").symlink_to(case / "particles.mrcs")
        with open(folder / "particles.star", "wb") as file:
            write_star(file, [optics, table.take(kept)])
        found = bench.ours(folder, "auto" if count == 0 else 2)
        second = read_star(found["folder"] / "particles.star")[-1].numbers("rlnClassNumber") == 2
        right = int(np.sum(second & is_rare[kept]))
        show(f"{count} rare particles", found, in_class_2=int(second.sum()), right=right)


def many(bench: Bench) -> None:
    show("lsu-ten", bench.ours(bench.case("lsu-ten"), "auto"))


def _aligned(volume: np.ndarray, true: np.ndarray, found: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """The spectrum of a map on the `true` one, in the frame and hand that take the `found` to the true `rotations`."""
    turn = nearest_orthogonal(np.einsum("nik,njk->ij", found[:, :, :2], rotations[:, :, :2]))[::-1, ::-1]
    centre, target = np.full(3, len(true) // 2), fft.fftn(true)
    turned = fft.fftn(ndimage.affine_transform(volume, turn, centre - turn @ centre))
    overlaps = fft.ifftn(target * turned.conj()).real
    start = (np.array(np.unravel_index(overlaps.argmax(), true.shape)) + centre) % len(true) - centre
    steps = start + (np.array(list(np.ndindex(3, 3, 3))) - 1) / 3
    return max((ndimage.fourier_shift(turned, step) for step in steps), key=lambda one: np.vdot(one, target).real)


def _correlations(spectrum: np.ndarray, true: np.ndarray) -> list[float]:
    """With no filter, and to half Nyquist."""
    frequency = np.sqrt(sum(axis**2 for axis in np.ix_(*[fft.fftfreq(len(true))] * 3)))
    pairs = (
        [fft.ifftn(one * (frequency <= top)).real.ravel() for one in (spectrum, fft.fftn(true))] for top in (1, 0.25)
    )
    return [round(np.corrcoef(pair)[0, 1], 3) for pair in pairs]


def unlike(bench: Bench) -> None:
    case, maps = bench.case("two-molecules"), bench.module("make_field_case").two_molecules()
    found, truth = bench.ours(case, 2, star="no_poses.star"), np.load(case / "truth.npz")
    table, correlations = read_star(found["folder"] / "particles.star")[-1], []
    rotations = from_euler(np.stack([table.numbers(name) for name in ANGLES], 1))
    for number, true in enumerate(maps, 1):
        rows, volume = truth["labels"] == number, mrcfile.read(found["folder"] / f"class{number:03d}.mrc")
        correlations.append(_correlations(_aligned(volume, true, rotations[rows], truth["rotations"][rows]), true))
    show("two-molecules without angles", found, correlations=correlations)


def _copied(source: Path, folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    return Path(shutil.copyfile(source, folder / source.name))


def picks(bench: Bench) -> Path:
    """The folder with a copy of the experimental picks."""
    _copied(bench.shared / "betagal" / "picks.mrcs", bench.work / "picks")
    return _copied(bench.shared / "betagal" / "picks.star", bench.work / "picks").parent


def raw(bench: Bench) -> None:
    folder = picks(bench)
    for seed in range(3):
        found = bench.ours(folder, "auto", "--seed", seed, star="picks.star")
        poses = bench.module("make_real_case").pose_agreement(found["folder"] / "particles.star")
        show(f"picks, seed {seed}", found, poses=poses, junk=found["summary"]["particles"]["junk"])


def averages(bench: Bench) -> None:
    """Prints the images of each class, counted from 1. The stack has no pixel size, so a nominal one is given."""
    stack = _copied(bench.shared / "samples" / "mixture_2D.mrcs", bench.work / "averages")
    rows = [f"{number}@{stack.name}" for number in range(1, 101)]
    (stack.parent / "particles.star").write_text("\n".join(["data_", "loop_", "_rlnImageName", *rows, ""]))
    for method in ("paper", "residual"):
        found = bench.ours(stack.parent, 2, "--method", method, "--pixel-size", 5, name=method)
        table = read_star(found["folder"] / "particles.star")[-1]
        labels = table.numbers("rlnClassNumber") * (1 - table.numbers("cmcJunk"))
        members = {name: (np.flatnonzero(labels == k) + 1).tolist() for k, name in enumerate(("junk", "one", "two"))}
        show(f"mixture_2D, {method}", found, **members)


def known(bench: Bench) -> None:
    """On one state: the maps of a split of its own noise, and other assembly intermediates."""
    case = bench.case("lsu-one")
    noise = bench.ours(case, 2, name="noise")["folder"]
    show("its own noise", bench.ours(case, "auto", "--reference", *(noise / f"class00{k}.mrc" for k in (1, 2))))
    paths = [case / f"{name}.mrc" for name in ("442", "455", "386")]
    for path, volume in zip(paths, bench.module("make_case").intermediates(*(path.stem for path in paths))):
        write_map(path, volume, 6.55)
    show("absent states", bench.ours(case, "auto", "--reference", *paths))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", module="mrcfile")  # some public maps have no machine stamp
    run_parts(__doc__, fine, rare, rarest, many, unlike, raw, averages, known)
