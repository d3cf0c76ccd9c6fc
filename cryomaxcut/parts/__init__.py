"""Parts: density that some particles have at one place, and others lack.

`shapes` finds the candidates among the search's volumes, and `reading` tests them without the images.
"""
