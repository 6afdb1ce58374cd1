"""The user's tables: their columns, identifiers and expressions, and their reshaping."""
