"""General tools that know nothing about batteries: the clock, compilation, atomic files and threads."""
