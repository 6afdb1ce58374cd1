"""Predictions for single subjects, given their measurements and survival up to a landmark."""
