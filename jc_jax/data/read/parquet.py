"""The reader of Parquet files."""

import pandas as pd

from jc_jax.data.read.columns import from_stored
from jc_jax.data.read.options import ReadOptions
from jc_jax.data.read.source import check_size
from jc_jax.data.tables.table import sort_unordered


def read(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read every stored column, including any that pandas would make the index."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    metadata = file.metadata
    check_size(8 * metadata.num_rows * metadata.num_columns)
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_size(sum(group.total_byte_size for group in row_groups))
    table = file.read()
    # A missing value would otherwise turn 64-bit integers into floats, which hold fewer digits.
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    nullable[pa.bool_()] = pd.BooleanDtype()
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        mapper = nullable.get if column.null_count else None
        values = column.to_pandas(types_mapper=mapper, date_as_object=False)
        # pandas stores the user's order of levels, which other writers do not.
        if pa.types.is_dictionary(column.type) and table.schema.pandas_metadata is None:
            values = sort_unordered(values)
        columns.append((name, values))
    return from_stored(columns, options)
