"""From the user's objects to a `Family` and a `Sample`."""
