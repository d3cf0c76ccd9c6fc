"""What follows from a map alone: its envelope, and its derivatives by pose and by distortion."""

from __future__ import annotations

import numpy as np

from .lattice import Lattice, separable

_BLUR_SHELL = 16  # a blur of 1 takes away the whole amplitude of this shell
_NEARLY_ALL = 0.93  # of the map's power; its projections lie closer in
_SOLVENT = (0.41, 0.48)  # of the box, from its centre
_EDGE, _EDGE_BLUR = (0.46, 0.5), 0.03  # the same
_STRONGEST_PLACES = 0.25  # of the peak variance
_IMAGE_RADII = (0.1, 0.42)  # of the box: a map of noise still gets a circle with pixels within and without


def solvent_level(lattice: Lattice, volume: np.ndarray) -> np.float32:
    """The median density in a shell near the side of the box."""
    values = volume.ravel()[lattice.between(*_SOLVENT)]
    values.partition(len(values) // 2)  # numpy's median takes three times as long
    return values[len(values) // 2]


def envelope(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """A soft, generous mask of the molecule, for either sign of contrast."""
    level = solvent_level(lattice, volume)
    amplitude = np.sqrt(separable(((volume - level) * lattice.sphere) ** 2, lattice.blur(0.035)))
    floor = solvent_level(lattice, amplitude)
    return np.clip((amplitude - floor) / np.float32(0.3 * (amplitude.max() - floor) + 1e-20), 1e-3, 1) * lattice.sphere


def surrounding_ball(lattice: Lattice, volume: np.ndarray, margin: float) -> np.ndarray:
    """A soft ball about the centre that holds the molecule, and falls to 0 over a further `margin` of the box."""
    reach = lattice.distance[envelope(lattice, volume) > 0.5].max(initial=0)
    return np.clip(1 - (lattice.distance - reach) / np.float32(margin), 0, 1) * lattice.sphere


def image_radius(lattice: Lattice, volume: np.ndarray, centre: np.ndarray | None = None) -> float:
    """The radius, as a fraction of the box, of the circle that holds nearly all of the molecule's images.

    It lies about a `centre`, as `centre_of_mass` gives it, or about the middle of the box.
    """
    distance, order = lattice.distance.ravel(), lattice.between(-1, 1)
    if centre is not None:
        distance = np.sqrt(sum(offset**2 for offset in np.ix_(*(lattice.axis - place for place in centre)))).ravel()
        order = np.argsort(distance)
    within = np.cumsum(_own_power(lattice, volume).ravel()[order], dtype=float)
    return float(np.clip(distance[order[np.searchsorted(within, _NEARLY_ALL * within[-1])]], *_IMAGE_RADII))


def centre_of_mass(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """(z, y, x) in fractions of the box, from its middle: the centre of the molecule's squared density."""
    power = _own_power(lattice, volume) + 1e-30
    return np.array([np.sum(power * axis) for axis in np.ix_(*[lattice.axis] * 3)]) / power.sum()


def _own_power(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """The dark halo of an experimental map, which has the other sign, is not the molecule."""
    density = (volume - solvent_level(lattice, volume)) * envelope(lattice, volume)
    return np.maximum(density * np.sign(np.sum(density**3)), 0) ** 2


def density_at_edge(lattice: Lattice, volume: np.ndarray, views: np.ndarray) -> float:
    """The most density of the molecule's sign that lies at the side of the box, over its peak.

    A map is smeared along the direction from which most of its particles are seen, so that is left out. `views` is the
    (3, 3) mean outer product of those directions.
    """
    density = separable(volume - solvent_level(lattice, volume), lattice.blur(_EDGE_BLUR)).ravel()
    density *= np.sign(density**2 @ density)
    edge = lattice.between(*_EDGE)
    places = lattice.axis[np.array(np.unravel_index(edge, volume.shape)[::-1])]
    is_seen = np.sum(places * (views @ places), 0) < np.sum(places**2, 0) / 2
    return float(density[edge[is_seen]].max() / (density.max() + 1e-30))


def pose_derivatives(lattice: Lattice, volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The six volumes whose slices are the derivatives of the map's by the steps of `Poses.moved`."""
    (dz, dy, dx), (z, y, x) = _gradient(lattice, volume) * mask, np.ix_(lattice.axis, lattice.axis, lattice.axis)
    return np.array([y * dz - z * dy, z * dx - x * dz, x * dy - y * dx, dx, dy, dz])


def distortions(lattice: Lattice, volume: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The derivatives of the map by a blur, by its scale, and by five stretches, which span those of any image."""
    (dz, dy, dx), (z, y, x) = _gradient(lattice, volume) * mask, np.ix_(lattice.axis, lattice.axis, lattice.axis)
    blur = lattice.filtered(volume, lattice.passband * (lattice.frequency / _BLUR_SHELL) ** 2) * mask
    along_axes = [x * dx - y * dy, (x * dx + y * dy - 2 * z * dz) / np.float32(3**0.5)]
    return np.array([blur, x * dx + y * dy + z * dz, *along_axes, x * dy + y * dx, y * dz + z * dy, z * dx + x * dz])


def spherical_mean(
    lattice: Lattice, volume: np.ndarray, centre: np.ndarray | None = None, size: float = 1
) -> np.ndarray:
    """The part of a map that no turn about `centre` changes, magnified by `size`.

    The centre is (z, y, x) in fractions of the box, or else its middle.
    """
    offsets = np.ix_(*(lattice.axis - place for place in (np.zeros(3) if centre is None else centre)))
    steps = 2 * lattice.size * np.sqrt(sum(np.square(offset) for offset in offsets)).ravel()  # half voxels
    rings = np.rint(steps).astype(int)
    counts = np.bincount(rings)
    places, means = (np.bincount(rings, values)[counts > 0] / counts[counts > 0] for values in (steps, volume.ravel()))
    return np.interp(steps / size, places, means).astype(np.float32).reshape(volume.shape)


def without_spherical_mean(lattice: Lattice, volumes: np.ndarray) -> np.ndarray:
    """The part of (lanes, n, n, n) `volumes` that depends on the pose."""
    return volumes - np.array([spherical_mean(lattice, volume) for volume in volumes])


def densest_place(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """(z, y, x) in fractions of the box: the centre of the map's strongest density."""
    weights = np.square(((volume - solvent_level(lattice, volume)) * lattice.sphere).astype(float) ** 2) + 1e-300
    return np.array([np.sum(weights * axis) for axis in np.ix_(*[lattice.axis] * 3)]) / weights.sum()


def strongest_place(deviation: np.ndarray) -> list[float]:
    """(z, y, x) in fractions of the box, from its corner: the middle of where a map of a deviation is strongest."""
    weights = np.maximum(deviation**2 - _STRONGEST_PLACES * np.max(deviation**2), 0) + 1e-30
    return [round(float(np.average(axis, weights=weights)) / len(weights), 3) for axis in np.indices(weights.shape)]


def _gradient(lattice: Lattice, volume: np.ndarray) -> np.ndarray:
    """(3, n, n, n) along z, y and x, for each box."""
    spectrum = lattice.fft(volume) * lattice.passband * np.complex64(2j * np.pi)
    return lattice.ifft(np.array([spectrum * k for k in lattice.wavenumbers]))
