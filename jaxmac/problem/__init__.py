"""What the user describes: materials, conditions and loads, and the same as arrays."""
