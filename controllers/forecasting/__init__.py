"""Probabilistic forecasts of load and PV, fitted on past measurements only."""
