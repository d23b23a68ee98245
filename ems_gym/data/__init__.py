"""From files to a `Site`."""
