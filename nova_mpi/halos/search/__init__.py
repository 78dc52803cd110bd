"""Searches and sums over nearby points, on one rank."""
