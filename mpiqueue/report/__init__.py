"""A result as one HTML page, with its plots."""
