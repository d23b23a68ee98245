"""General utilities that do not depend on the battery model: time zones, compilation, files and threads."""
