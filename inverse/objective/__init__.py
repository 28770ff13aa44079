"""What a fit lowers: a misfit and a penalty, with their weights and derivatives."""
