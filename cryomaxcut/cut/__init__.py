"""Maximum K-cut of a graph that is known only by its product with vectors."""

from .graph import CentredGraph, DenseGraph, Graph, cut_weight
from .solver import Cut, Effort, max_cut
from .spectrum import lowest_eigenpairs

__all__ = ["CentredGraph", "Cut", "DenseGraph", "Effort", "Graph", "cut_weight", "lowest_eigenpairs", "max_cut"]
