"""The paper: Algorithms 1 to 4, and the distributed procedure."""
