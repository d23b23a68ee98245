"""The Gymnasium environment ``EMS-v0``, as a single environment and as a vector environment."""
