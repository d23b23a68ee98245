"""Progressive hedging with a variance penalty, for any problem that can be solved scenario by scenario."""
