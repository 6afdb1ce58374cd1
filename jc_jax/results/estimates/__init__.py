"""The numbers of a fit: each row's estimate and uncertainty, and what it is called."""
