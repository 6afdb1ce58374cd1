"""The multivariate mixed model, fitted one pair of markers at a time (Fieuws and Verbeke, 2006).

`fitter` fits the pairs and averages them, `pooling` reduces a resample to few rows, and
`projection` mends an average that is not a valid covariance. `visits` puts the first two together
for the measurements as they were observed.
"""
