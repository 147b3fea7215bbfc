"""Distributions and traces, their text form, and the clock that their times are counted on."""
