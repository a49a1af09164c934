"""Parquet files, which may decode to thousands of times their size."""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .._limits import require_bytes, require_shape

_WIDTHS = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}
_OFFSET = 4  # bytes, beside each text
_BATCH_BYTES = 2**28


def read_parquet(name: str, path: Path) -> pa.Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        about = file.metadata
        require_shape(name, about.num_rows, about.num_columns)
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        require_bytes(name, sum(group.total_byte_size for group in groups))
        size, texts = 0, {}
        for place in range(about.num_columns):
            leaf, chunks = about.schema.column(place), [group.column(place) for group in groups]
            width = _WIDTHS.get(leaf.physical_type) or max(leaf.length, _OFFSET)
            size += width * sum(chunk.num_values for chunk in chunks)
            if leaf.physical_type == "BYTE_ARRAY" and chunks:
                texts[leaf.path] = chunks
        require_bytes(name, size)
        for column, chunks in texts.items():
            # Text is measured in a form that holds each different value once, or where the encoding
            # has no such form, a few values at a time. None is longer than its chunk.
            deltas = any("DELTA" in kind for chunk in chunks for kind in chunk.encodings)
            longest = max(chunk.total_uncompressed_size for chunk in chunks)
            rows = max(_BATCH_BYTES // longest, 1) if deltas else 2**16
            coded = None if deltas else [column]
            with pyarrow.parquet.ParquetFile(path, metadata=about, read_dictionary=coded) as part:
                for batch in part.iter_batches(rows, columns=[column]):
                    size += sum(map(_text_bytes, batch.columns))
                    require_bytes(name, size)
        return file.read()


def _text_bytes(cells: Any) -> int:
    if isinstance(cells, pa.ExtensionArray):
        return _text_bytes(cells.storage)
    if isinstance(cells, pa.StructArray):
        return sum(map(_text_bytes, cells.flatten()))
    if isinstance(cells, pa.DictionaryArray):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    return _text_bytes(cells.values) if pa.types.is_nested(cells.type) else cells.nbytes
