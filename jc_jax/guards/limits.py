"""Sizes past which input is refused at once. Each is far above what a real study needs."""

MANY = 10
"""From so many markers on, advice names factors and penalties. It is no limit."""
MAX_MARKERS = 5000
MAX_PAIRED = 500
"""Markers of a mixed model that is fitted pair by pair."""
MAX_FACTORS = 50
MAX_INTERVALS = 200
MAX_CAUSES = 10
MAX_COVARIATES = 500
MAX_ASSOCIATIONS = 50
"""For one marker."""
MAX_LEVELS = 200
"""For one categorical covariate."""
MAX_GRADES = 40
"""For one ordinal marker."""
MAX_COUNT = 10**8
"""Beyond it the log-probability of a count loses the digits that a search needs."""
MAX_EXPRESSION_LENGTH = 2000
MAX_NESTING = 100
MAX_MODEL_FILE_BYTES = 2**20
MAX_FILE_BYTES = 2**30
"""For a file of data, once unpacked."""
