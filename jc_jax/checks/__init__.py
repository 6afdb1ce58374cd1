"""Checks that need no switch, of every fit and of the data that it predicts for.

They work in NumPy, so that they compile nothing, and on a sample of a large study's subjects.
"""
