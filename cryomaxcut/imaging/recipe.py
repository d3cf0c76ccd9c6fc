"""The released import path of a simulation's recipe, which lives in `cryomaxcut.simulation`."""

from ..simulation.recipe import Recipe

__all__ = ["Recipe"]
