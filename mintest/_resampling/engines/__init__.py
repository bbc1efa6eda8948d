"""The family's estimates and covariances in a batch of draws."""
