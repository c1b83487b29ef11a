"""One fit for each of many analytes."""
