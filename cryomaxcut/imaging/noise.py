"""The noise spectrum of images whose poses are not known yet."""

from __future__ import annotations

import numpy as np

from .disc import Disc, to_images, transform


def soft_circle(box: int, radius: float) -> np.ndarray:
    """1 within `radius` (a fraction of the box), falling to 0 over a tenth of the box."""
    axis = (np.arange(box) - box // 2) / box
    return np.clip((radius - np.hypot(axis[:, None], axis)) * 10 + 0.5, 0, 1).astype(np.float32)


def background_power(values: np.ndarray, pixels: Disc) -> np.ndarray:
    """The noise power of each shell, from the corners of the images whose `pixels` are `values`.

    Class averages have blank corners, so the weakest shell of the whole image sets a floor.
    """
    box = 2 * pixels.radius + 2
    images, window = to_images(values[:: max(1, len(values) // 1000)], pixels, box), 1 - soft_circle(box, 0.47)
    images -= (images * window).sum((1, 2), keepdims=True) / window.sum()
    corners = pixels.shell_means(np.mean(np.abs(transform(images * window, pixels)) ** 2, 0)) / np.mean(window**2)
    whole = pixels.shell_means(np.mean(np.abs(values[:1000]) ** 2, 0))
    return np.maximum(np.minimum(corners, whole), max(0.8 * whole.min(), 1e-4 * whole.max()))
