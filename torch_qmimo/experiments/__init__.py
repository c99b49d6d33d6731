"""What the study commands run: comparisons, sweeps, link simulations and their pictures."""
