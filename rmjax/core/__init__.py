"""The records and the risk measures. Import these from `rmjax`."""
