"""What each resampling method draws."""
