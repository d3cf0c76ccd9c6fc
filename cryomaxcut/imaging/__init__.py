"""Poses, CTF, Fourier slices, reconstruction, FSC and simulation."""
