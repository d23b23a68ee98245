"""Scenario subproblems as quadratic programs (QPs), with one module for each library that solves them."""
