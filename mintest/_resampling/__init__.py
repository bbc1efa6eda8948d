"""From a sample to a simulated null law."""
