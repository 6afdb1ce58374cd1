"""How the work is run: compiling, caching, threads, devices, and the workarounds for XLA.

Nothing here knows any statistics, and nothing imports a layer above `guards`. Each workaround for
JAX or XLA says when it can be removed. Many are for JAX 0.10, the last version that Python 3.11
can install.

Importing this package loads no JAX, and neither does importing `arrays` or `resources`.
"""
