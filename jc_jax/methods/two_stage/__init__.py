"""What the two-stage methods share: a mixed model of the markers, then a hazard on its paths."""
