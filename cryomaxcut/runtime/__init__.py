"""Threads, MPI, memory, time and progress. Nothing here knows of particles but their number and size."""
