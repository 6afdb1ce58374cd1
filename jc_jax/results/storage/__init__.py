"""The file of a saved fit, and the record of where the fit came from."""
