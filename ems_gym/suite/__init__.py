"""The benchmark suite: tasks that never change, and our published results on them."""
