"""The specimen, and what its experiments would measure for given moduli."""
