"""Tariffs, the prices that they give each step, and the charges that are billed by the month."""
