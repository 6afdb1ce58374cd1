"""What keeps bad input from doing harm: limits of size, safe text, and whole files."""
