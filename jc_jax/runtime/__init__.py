"""How the work is run: compiling, caching, threads, devices, and the workarounds for XLA.

Nothing here knows any statistics. Importing this package loads no JAX.
"""
