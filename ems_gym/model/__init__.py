"""The battery model: physics and energy cost of one step, cost curves, and optimal dispatch on those curves."""
