"""The column names of a site's table, shared by the file readers and `Site`."""

SITE_COLUMNS = ("load_kw", "pv_kw", "buy_price", "sell_price")
"""The names of the four columns that every site's table has: load and PV in kW, buy price and sell price."""
MARKET_PRICE_COLUMN = "market_price"
"""The name of the optional site column that holds the buy price from before any tariff was applied."""
