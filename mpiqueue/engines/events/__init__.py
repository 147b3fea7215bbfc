"""The event engine, which runs the networks that no recursion can."""
