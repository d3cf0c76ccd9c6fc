"""What breaks a molecule's symmetry: changes that each subunit may have, their patterns, and how they are learned."""
