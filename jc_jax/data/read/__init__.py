"""Reading a file into a DataFrame.

`table.read_table` unpacks the file (`source`), tells its format, and hands it to that format's
reader: `delimited`, `workbook`, `parquet`, `readstat` or `r`. The readers share the search for the
header (`layout`), the rules for decimal marks (`numbers`), and the last steps (`columns` and
`missing`).
"""

from jc_jax.data.read.table import read_table

__all__ = ["read_table"]
