"""From a formula and a frame to outcomes and their controls."""
