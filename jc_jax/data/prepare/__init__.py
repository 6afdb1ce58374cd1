"""From the user's tables to a `Study` of plain arrays, with a count of all that is left out."""
