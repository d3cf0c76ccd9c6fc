"""Every choice between models: the candidates, the null models that they must beat, and the rules that decide.

A function that may find nothing to accept returns None. docs/methods.md gives each rule with its reason.
"""
