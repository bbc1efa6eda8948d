"""The combined MinP test for statsmodels."""
