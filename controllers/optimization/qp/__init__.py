"""Scenarios as quadratic programmes, with a file for each library that solves them."""
