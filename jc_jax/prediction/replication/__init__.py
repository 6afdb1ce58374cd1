"""Studies drawn from a fit, with the design of the real one.

`studies` draws a study, with event times from `failure_times` and measurements from `measurer`.
`windows` delays the finding of its events as the real ones were, and `table` writes it as visits.
"""
