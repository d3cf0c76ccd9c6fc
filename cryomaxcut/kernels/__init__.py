"""Compiled loops and vector code, which work on plain arrays."""
