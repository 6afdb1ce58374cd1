"""A fit as a reader meets it, in a terminal or a notebook."""
