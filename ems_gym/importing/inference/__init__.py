"""Inferring what each column and timestamp of a table means, and asking the user where that is ambiguous."""
