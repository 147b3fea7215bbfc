"""Networks that need the event engine: their flows, theory, summary and planning view."""
