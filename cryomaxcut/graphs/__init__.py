"""The two common-lines graphs, as operators for the cut solver."""
