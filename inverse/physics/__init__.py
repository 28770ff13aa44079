"""From the unknowns of a fit to the displacement that they predict."""
