"""The likelihood of a whole study, evaluated in blocks of subjects that threads can share."""
