"""Showing results: in the terminal, as a page, as figures."""
