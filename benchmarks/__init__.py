"""Timings of rmjax beside its peers. Run them with `python -m benchmarks`."""
