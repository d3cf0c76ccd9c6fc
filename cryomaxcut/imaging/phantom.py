"""The released import path of the built-in molecules, which live in `cryomaxcut.simulation`."""

from ..simulation.phantom import phantom_states

__all__ = ["phantom_states"]
