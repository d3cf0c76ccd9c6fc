"""Parts: density that some particles have at one place, and others lack.

`learning` fits a linear model to the images, and `reading` finds the parts in it without them.
"""
