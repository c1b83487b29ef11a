"""A fit or a batch as one page or one workbook, for a reader who has no Python."""
