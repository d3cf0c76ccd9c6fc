"""The released import path of the simulator, which lives in `cryomaxcut.simulation`."""

from ..simulation.particles import AMPLITUDE_CONTRAST, CS_MM, VOLTAGE_KV, Simulation
from ..simulation.recipe import Recipe

__all__ = ["AMPLITUDE_CONTRAST", "CS_MM", "VOLTAGE_KV", "Recipe", "Simulation"]
