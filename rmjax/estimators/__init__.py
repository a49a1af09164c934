"""Estimators of risk. Private: import these from `rmjax`."""
