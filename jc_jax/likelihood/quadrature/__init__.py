"""The integral over the random effects: its rules, and where their nodes are placed."""
