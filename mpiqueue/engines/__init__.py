"""How a model is simulated. An engine knows nothing of the models that choose it."""
