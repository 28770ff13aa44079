"""How far the answer can be believed."""
