"""General numerical tools: an optimiser, functions of symmetric matrices, and intervals.

They take and return arrays, and never pandas objects.
"""
