"""The C kernels and their typed wrappers. No other package calls C."""
