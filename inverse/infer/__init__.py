"""The most probable unknowns, the hyperparameters, and the error bars."""
