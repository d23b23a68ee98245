"""Running one policy on one episode, in this process or on a worker, isolated from other runs."""
