"""The normal markers: their density, and the random effects given them, in closed form."""
