"""The `Site` class, the synthetic demo site, and the PV output of planned panels."""
