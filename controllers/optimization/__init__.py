"""Progressive hedging with a variance penalty, and the solvers of one scenario that it calls."""
