"""A policy that is learned by differentiating the bill through the battery."""
