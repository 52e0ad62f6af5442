"""Engines: each turns sites and parameters into kriging weights and likelihood sums."""
