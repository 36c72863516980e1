"""From a table's cells to numbers, arms and groups."""
