"""From site files, and the exports of meters, inverters and price portals, to a `Site`."""
