"""The hazard's side of the design: its linear predictor, and the times at which it is read."""
