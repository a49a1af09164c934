"""Records, risk measures, drivers and batching. Private: import these from `rmjax`."""
