"""Dynamic programming for the cost-to-go of stored energy, and the one-step decision based on that cost-to-go."""
