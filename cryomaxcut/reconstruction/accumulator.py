"""Direct Fourier reconstruction with CTF correction, at any box size."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..imaging.lattice import Lattice
from ..kernels.insertion import add_rotated, divide_plane, mean_weights
from ..kernels.lanes import aligned_zeros
from ..runtime.executor import Executor

_SLAB = 1 << 17  # voxels of the padded planes that are transformed together


def grid_shape(radius: int, padding: float) -> tuple[int, int, int, int]:
    reach = int(padding * (radius + 0.5)) + 1
    return 2 * reach + 1, 2 * reach + 1, reach + 1, 4


class Accumulator:
    """Sums of CTF × image and of CTF² on a half-space grid [z, y, x, (real, imaginary, weight, 0)]."""

    def __init__(self, radius: int, padding: float = 2) -> None:
        self.radius, self.padding = radius, padding
        self.grid = aligned_zeros(grid_shape(radius, padding))

    def complete(self, symmetry: np.ndarray) -> Accumulator:
        """Add the Friedel mates on the plane x = 0, and the symmetry mates. Call it once, last."""
        self.grid[:, :, 0] += self.grid[::-1, ::-1, 0] * np.array([1, -1, 1, 0], np.float32)
        if len(symmetry) > 1:
            source = self.grid.copy()
            for rotation in symmetry[1:]:
                add_rotated(source, rotation, self.grid)
        return self

    def density(self, lattice: Lattice) -> np.ndarray:
        """Complete the sums, and return `Lattice.density` of their weights. The padding must be 2."""
        return lattice.density(self.complete(lattice.symmetry)._wrapped_weights(2 * lattice.size))

    def _wrapped_weights(self, size: int) -> np.ndarray:
        """Return the weights, laid out as the rfftn of a cube of `size`."""
        centre = len(self.grid) // 2
        span = np.arange(-min(centre, (size - 1) // 2), min(centre, (size - 1) // 2) + 1)
        weights = np.zeros((size, size, size // 2 + 1), np.float32)
        weights[np.ix_(span, span, span[span >= 0])] = self.grid[..., 2][
            np.ix_(span + centre, span + centre, span[span >= 0])
        ]
        return weights

    def volume(self, box: int, executor: Executor) -> np.ndarray:
        """The map, in units where its projections are the images divided by their CTFs.

        The padded transform is inverted a few planes at a time, and cropped after each axis.
        """
        size, centre = round(box * self.padding), len(self.grid) // 2
        reach, position = min(centre, (size - 1) // 2), np.arange(box) - box // 2
        # A thousandth of a shell's mean weight keeps voxels that were barely sampled from blowing up.
        floor, kept = (1e-3 * mean_weights(self.grid) + 1e-20).astype(np.float32), position % size
        partial, volume = np.zeros((box, size, reach + 1), np.complex64), np.empty((box,) * 3, np.float32)
        taper, square = (np.sinc(position / size) ** 2).astype(np.float32), position.astype(np.float32) ** 2
        flat_gain, flat_square = 1 / np.outer(taper, taper), np.add.outer(square, square)

        def slabs(first: int, end: int) -> list[slice]:
            step = max(1, _SLAB // size**2)
            return [slice(start, min(start + step, end)) for start in range(first, end, step)]

        def along_y(slab: slice) -> None:
            heights = np.r_[slab]
            width = min(int(np.sqrt((centre + 2) ** 2 - np.min(heights**2))) + 1, reach + 1)  # the rest is empty
            planes = np.zeros((len(heights), size, reach + 1), np.complex64)
            for z, plane in zip(heights, planes):
                divide_plane(self.grid[centre + z], z, floor, plane)
            planes = fft.ifft(planes[:, :, :width], axis=1, overwrite_x=True)
            partial[:, heights, :width] = planes.transpose(1, 0, 2)[kept]

        def along_z_and_x(y: slice) -> np.ndarray:
            sheets = fft.irfft(fft.ifft(partial[y], axis=1, overwrite_x=True).take(kept, 1), size, axis=2).take(kept, 2)
            sheets *= flat_gain * (box / taper[y, None, None])
            volume[:, y] = sheets.transpose(1, 0, 2)
            return sheets[np.abs(np.sqrt(square[y, None, None] + flat_square) - (box / 2 - 0.5)) < 1.5]

        def masked(z: slice) -> None:
            volume[z] -= level
            volume[z] *= np.clip((box / 2 + 1 - np.sqrt(square[z, None, None] + flat_square)) / 3, 0, 1)

        executor.map(along_y, slabs(-reach, reach + 1))
        # Images carry no usable mean, so the solvent at the edge of the sphere sets the zero level.
        level = np.concatenate(executor.map(along_z_and_x, slabs(0, box))).mean()
        executor.map(masked, slabs(0, box))
        return volume
