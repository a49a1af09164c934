"""The steps that estimators are composed of."""
