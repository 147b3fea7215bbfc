"""Mergeable tallies, and the estimates and confidence intervals made from them."""
