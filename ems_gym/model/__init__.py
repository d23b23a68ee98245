"""The physics and the money, written once."""
