"""What the writer of a result folder and its readers must agree on. Scipion's plugin imports this: keep it light."""

from __future__ import annotations

SHOWN_BLUR = 0.25  # the standard deviation by which pictures are blurred, over the resolution of the classification


def listed(words: list[str]) -> str:
    """Return the like of "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
