"""Marginal prices: what one more kWh adds to a bill that has tiers, netting, expiring credits or a minimum."""
