"""From outcomes and their estimands to a family and its sample."""
