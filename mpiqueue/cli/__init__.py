"""The command line, and what people see on it."""
