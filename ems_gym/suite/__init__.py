"""The benchmark suite: fixed tasks, and the published results of the built-in policies on them."""
