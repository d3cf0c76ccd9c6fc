"""Every search for poses: common lines, least unsquared deviations, and projection matching."""
