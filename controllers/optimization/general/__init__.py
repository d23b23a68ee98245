"""The general stochastic control problem: linear dynamics and constraints, a convex cost and weighted scenarios."""
