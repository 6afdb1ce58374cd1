"""Studies drawn from a fit, with the design of the real one."""
