"""Planning under peak charges (demand charges): choosing an import cap, and pricing the risk of exceeding it."""
