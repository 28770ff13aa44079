"""The model, solved and linearised: by factorising small problems, and by iterating on others."""
