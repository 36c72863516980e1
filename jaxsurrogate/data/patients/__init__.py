"""From the sources' rows to one table with a row for each patient."""
