"""Which methods can be trusted on a sample, found before any draw."""
