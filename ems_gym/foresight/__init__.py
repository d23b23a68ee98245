"""The perfect-foresight bound: the lowest bill achievable on an episode that is known in advance."""
