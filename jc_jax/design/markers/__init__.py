"""The markers' side of the design: true paths, measurements and random effects."""
