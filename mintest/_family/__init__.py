"""What is tested: hypotheses, adapters for each kind of input, covariances."""
