"""The paper's general problem: linear dynamics and constraints, a convex cost, and weighted scenarios."""
