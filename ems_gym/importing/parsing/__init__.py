"""From a file's bytes to tables of numbers and timestamps."""
