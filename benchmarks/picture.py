"""The README's picture: maps that the command made, from experimental picks and from a simulated spike."""

from __future__ import annotations

from pathlib import Path

import mrcfile
import numpy as np
from common import Bench, parser
from matplotlib.figure import Figure
from reach import picks
from scipy import ndimage

_SIDE = 224  # pixels of a panel
_GREY, _RED = np.array([0.72, 0.78, 0.86]), np.array([0.9, 0.3, 0.22])
_LIGHT = np.array([0.8, 0.45, -0.4]) / np.linalg.norm([0.8, 0.45, -0.4])
_UPRIGHT = np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]])
_DIFFERENT = 0.6  # of the surface's level


def _viewed(path: Path, blur: float, frame: np.ndarray, span: float) -> np.ndarray:
    """The middle `span` of the box, smoothed by `blur` voxels, and along the columns of `frame`: depth, down, right."""
    volume = ndimage.gaussian_filter(mrcfile.read(path), blur)
    matrix = frame * span * len(volume) / _SIDE
    return ndimage.affine_transform(volume, matrix, len(volume) // 2 - matrix @ np.full(3, _SIDE / 2), (_SIDE,) * 3)


def _broadside(path: Path) -> np.ndarray:
    """The frame in which the molecule is thinnest in depth, and longest downward."""
    volume = ndimage.gaussian_filter(mrcfile.read(path), 1.5)
    frame = np.linalg.eigh(np.cov(np.nonzero(volume > volume.max() / 3)))[1][:, [0, 2, 1]]
    return frame * np.linalg.det(frame)


def _shaded(volume: np.ndarray, filled: float, other: np.ndarray | None = None) -> np.ndarray:
    """The surface that encloses this share of the cube. It is red where the `other` map lacks its density."""
    level = np.quantile(volume, 1 - filled)
    inside = volume > level
    front = (inside.argmax(0), *np.indices(volume.shape[1:]))
    normals = np.stack([slope[front] for slope in np.gradient(volume)], 2)
    light = np.clip(normals @ _LIGHT / (np.linalg.norm(normals, axis=2) + 1e-30), 0, 1)
    lacking = np.zeros_like(light) if other is None else ndimage.maximum_filter(volume - other, 7)[front] / level
    colours = _GREY + np.clip(4 * (lacking - _DIFFERENT), 0, 1)[..., None] * (_RED - _GREY)
    return np.where(inside.any(0)[..., None], colours * (0.35 + 0.65 * light)[..., None], 1)


def main() -> None:
    bench = Bench(parser(__doc__).parse_args())
    enzyme = bench.ours(picks(bench), "auto", star="picks.star", name="picture")["folder"]
    spike = bench.ours(bench.case("spike-open"), "auto", name="picture")["folder"]
    draw(enzyme, spike)


def draw(enzyme: Path, spike: Path) -> None:
    """From two result folders."""
    closed, opened = (_viewed(spike / f"class00{number}.mrc", 1.0, _UPRIGHT, 0.66) for number in (1, 2))
    panels = {
        "β-galactosidase, from experimental\npicks without angles: one state": _shaded(
            _viewed(enzyme / "class001.mrc", 0.9, _broadside(enzyme / "class001.mrc"), 0.88), 0.055
        ),
        "A simulated spike: class 1": _shaded(closed, 0.07, opened),
        "Class 2. The other class\nlacks what is red": _shaded(opened, 0.07, closed),
    }
    figure = Figure((9, 3.4))
    figure.subplots_adjust(0, 0, 1, 0.87, 0)
    for axes, (title, image) in zip(figure.subplots(1, 3), panels.items()):
        axes.imshow(image, interpolation="lanczos")
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    figure.savefig(Path(__file__).resolve().parent.parent / "docs/images/molecules.png", dpi=100)


if __name__ == "__main__":
    main()
