"""Whether the data can tell a model's coefficients apart, judged before any search."""
