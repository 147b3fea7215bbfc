"""Stored results as xarray data and pandas tables."""
