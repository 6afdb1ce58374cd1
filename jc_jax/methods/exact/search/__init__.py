"""The search for the maximum of the joint likelihood, and the checks of its quadrature."""
