"""Solvers for the battery's single-scenario subproblem, one module for each method, and planning with them."""
