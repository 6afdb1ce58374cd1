"""A fit set against its own data: the residuals of the markers and of the events."""
