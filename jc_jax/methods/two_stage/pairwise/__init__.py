"""The multivariate mixed model, fitted a pair of markers at a time (Fieuws and Verbeke).

A fit is to one sample, the data or a resample, and is traced into a kernel.
"""
