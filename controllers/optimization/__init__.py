"""Progressive hedging with a variance penalty, and the solvers for its single-scenario subproblems."""
