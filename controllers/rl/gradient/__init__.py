"""The gradient learner, which trains a policy by differentiating the bill through the battery model."""
