"""Building sites and settings from what a user names: an open site, a meter's exports or a TOML file."""
