"""How probable a prediction and its unknowns are: cost = misfit + prior."""
