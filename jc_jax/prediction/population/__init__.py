"""Risks averaged over a population, with a covariate set to each of its levels."""
