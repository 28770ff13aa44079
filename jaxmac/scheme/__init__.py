"""The scheme: from a problem to linear equations, and from their solution to fields."""
