"""Build a `Site` from site files, or from the data exports of meters, inverters and price portals."""
