"""One scenario's problem for the battery, with a file for each method."""
