"""The user's tables in memory, and the values of a model's expressions on them.

`records.Records` is the entrance. It joins the visits to the subjects (`identifiers`, `joined`),
reduces each column that is needed to numbers or labels (`columns`), and gives an `Expression` to
evaluate (`evaluate`). `reshape` turns long and wide tables into tables of visits.
"""
