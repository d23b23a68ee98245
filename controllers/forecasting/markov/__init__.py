"""Markov chains of net load, on which stochastic dynamic programming values stored energy."""
