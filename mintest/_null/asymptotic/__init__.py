"""The joint normal or t law, integrated numerically."""
