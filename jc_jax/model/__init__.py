"""The description of a model: the user's options, checked and frozen. Nothing here sees data."""
