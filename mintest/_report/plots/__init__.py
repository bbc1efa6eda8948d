"""Estimates with their intervals, drawn by matplotlib."""
