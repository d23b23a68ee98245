"""Scores and their intervals, the result objects that users get, and the result folder."""
