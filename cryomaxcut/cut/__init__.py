"""Maximum K-cut of a graph that is known only by its product with vectors."""
from .graph import DenseGraph, Graph, cut_weight
from .solver import Cut, Effort, max_cut
from .spectrum import lowest_eigenpairs

__all__ = ["Cut", "DenseGraph", "Effort", "Graph", "cut_weight", "lowest_eigenpairs", "max_cut"]
