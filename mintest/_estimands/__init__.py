"""What can be estimated in an experiment, each in one file."""
