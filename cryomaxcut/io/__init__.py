"""File formats: STAR tables, image stacks, maps and the result folder."""
