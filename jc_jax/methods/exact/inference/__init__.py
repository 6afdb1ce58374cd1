"""What follows from a maximum: standard errors, intervals, and what a reader must be told."""
