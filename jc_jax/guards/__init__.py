"""What keeps bad input from doing harm: limits, checked numbers, safe text, and whole files."""
