"""From fitted models and hypotheses about them to one family."""
