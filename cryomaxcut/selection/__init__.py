"""Every choice between models. `search` is the driver: it takes turns of `leftovers`, `learning` and `reading`.

A function that may find nothing to accept returns None. docs/methods.md has the method.
"""
