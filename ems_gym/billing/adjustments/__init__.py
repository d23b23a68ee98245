"""Monthly charges that change the bill according to its running totals: netting, tiers, expiry and the minimum."""
