"""The functions that users call: compare, bench, audit, size and decide."""
