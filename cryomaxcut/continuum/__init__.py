"""What varies without a gap: motions and disorder, and how they are told from states. See docs/motion.md."""
