"""The papers' tables and figures, from public rmjax functions. See `python -m paper_figs -h`."""
