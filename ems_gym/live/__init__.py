"""Turn a logger's table into the `View` for a live decision: repair it, and look for signs of bad data."""
