"""What follows a fit: the populations of the states, and their differences in words."""
