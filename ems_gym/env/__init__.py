"""The environment, in its scalar and vector forms."""
