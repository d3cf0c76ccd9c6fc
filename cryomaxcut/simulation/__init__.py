"""Noisy particles whose classes, poses and faults are known.

Slices come from a non-uniform FFT, not from the classifier's own kernels, so that an error in
either does not hide in both. Lengths are fractions of the box.
"""
