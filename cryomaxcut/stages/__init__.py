"""The steps of a method, from the particles of a job to their classification."""
