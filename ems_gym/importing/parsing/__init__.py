"""Parse the bytes of a data file into tables of numbers and timestamps."""
