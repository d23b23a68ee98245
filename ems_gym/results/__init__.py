"""Scores and their confidence intervals, the result objects returned to users, and the result folder."""
