"""What the two-stage methods share: the mixed model fitted alone, then a hazard on its paths."""
