"""How a fit moves, and when it stops."""
