"""Each library's results, read as a `Fit`."""
