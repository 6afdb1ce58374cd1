"""The joint likelihood and its gradient, which `exact`, `bayes` and prediction share."""
