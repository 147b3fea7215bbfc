"""Sizing: the search for the edge of the values of one key that meet some requirements."""
