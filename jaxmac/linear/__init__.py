"""The linear solver. It takes any symmetric operator on a staggered grid, and knows no material."""
