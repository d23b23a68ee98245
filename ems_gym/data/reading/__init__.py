"""One reader for site files and for the exports of meters, inverters and price portals."""
