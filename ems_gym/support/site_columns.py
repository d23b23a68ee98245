"""The column names of a site's table, which both the readers and `Site` need."""

COLUMNS = ("load_kw", "pv_kw", "buy_price", "sell_price")
"""The columns that every site has."""
MARKET = "market_price"
"""The optional column that holds the buy price from before any tariff was applied."""
