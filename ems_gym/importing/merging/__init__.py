"""Combining the tables of several exported files into one regular time series."""
