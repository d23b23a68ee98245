"""Read site files and the exports of meters, inverters and price portals into the tables that a site is built from."""
