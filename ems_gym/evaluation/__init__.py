"""Running policies and judging them."""
