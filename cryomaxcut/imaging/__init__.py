"""The CTF, poses, symmetry, and the Fourier conventions of images and working maps."""
