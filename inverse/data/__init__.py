"""What was measured, and what the values say about themselves before any model."""
