"""The default estimator's network: one compiled fit for all its candidates and samples."""
