"""The cross-validated refinement of classes, maps and poses that follows the cut."""
