"""The likelihood of a whole study. `likelihood.Likelihood` is all that a method needs to know.

It gives an `EvaluatedPoint`. The other modules fit the subjects to the compiled kernel. A study has
one or more groups, whose subjects have equally many rows of the hazard. A group is cut into blocks,
which the kernel takes one after another, and its blocks are handed over in pages, which threads can
share.
"""
