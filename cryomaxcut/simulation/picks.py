"""What a picker leaves in the box besides the particle, or in its place. Images here are before the CTF."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

JUNK_KINDS = ("empty", "ice", "edge", "broken", "overlap")
_CONTACT = 1.8  # radii between neighbours' centres: few molecules are round, so they come closer than 2
_IN_CONTACT = 6  # places around a particle of a close-packed layer
_JITTER = 0.06  # of the distance of contact, by which a neighbour strays from its place
_PATCHES = 2  # how evenly a layer is filled: with so few, some particles are alone and some are surrounded
_CRYSTALS = 4  # in a lump of ice
_EDGE_GRAIN = 0.4  # the roughness of the film, over its density


@dataclass(frozen=True)
class Picker:
    """Draws neighbours and junk for a molecule of `radius`, of which `views` are (m, box, box) centred images."""

    views: np.ndarray
    radius: float

    def neighbours(self, mean_count: float, rng: np.random.Generator) -> np.ndarray:
        """Other particles, anywhere from contact to half a radius past the edge of the box."""
        image, reach = np.zeros_like(self.views[0]), 0.5 + self.radius / 2
        for _ in range(rng.poisson(mean_count)):
            place = np.zeros(2)
            while np.hypot(*place) < _CONTACT * self.radius:
                place = rng.uniform(-reach, reach, 2)
            image += self._another(place, rng)
        return image

    def layer(self, density: float, rng: np.random.Generator) -> np.ndarray:
        """The particles that touch this one in a patchy, close-packed layer, which fill that share of their places."""
        image, turn = np.zeros_like(self.views[0]), rng.random()
        local = rng.beta(_PATCHES * density, _PATCHES * (1 - density)) if density < 1 else 1
        for site in np.flatnonzero(rng.random(_IN_CONTACT) < local):
            angle = 2 * np.pi * (site + turn) / _IN_CONTACT
            place = np.array([np.sin(angle), np.cos(angle)]) + rng.normal(0, _JITTER, 2)
            image += self._another(np.clip(place * _CONTACT * self.radius, -1, 1), rng)
        return image

    def junk(self, kind: str, rng: np.random.Generator) -> np.ndarray:
        """A pick of one of `JUNK_KINDS`."""
        box, view = self.views.shape[1], self._another(np.zeros(2), rng)
        density, direction = view.flat[np.abs(view).argmax()], np.exp(2j * np.pi * rng.random())
        y, x = (np.indices(view.shape) - box // 2) / box
        turned = (x + 1j * y) / direction / self.radius  # in radii, with the real axis along `direction`
        if kind == "ice":
            centres, sizes = rng.normal(0, 0.35, (_CRYSTALS, 2)) @ [1, 1j], rng.uniform(0.25, 0.6, _CRYSTALS)
            return density * np.exp(-((np.abs(turned[..., None] - centres) / sizes) ** 4)).sum(2)
        if kind == "edge":
            film = np.clip((turned.real - rng.uniform(-0.5, 0.5)) * self.radius * box, 0, 1)
            return density * film * rng.normal(1, _EDGE_GRAIN, film.shape)
        if kind == "broken":
            return view * np.clip((np.abs(np.angle(turned)) / np.pi - rng.uniform(0.35, 0.6)) * 10, 0, 1)
        if kind == "overlap":
            apart = self.radius * rng.uniform(0.3, 0.7) * np.array([direction.imag, direction.real])
            return self._another(apart, rng) + self._another(-apart, rng)
        return np.zeros_like(view)

    def _another(self, place: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A random view with its centre at `place` (y, x). What leaves the box is lost."""
        view = self.views[rng.integers(len(self.views))]
        box = len(view)
        top, left = box - np.rint(place * box).astype(int)
        return np.pad(view - np.median(view), box)[top : top + box, left : left + box]
