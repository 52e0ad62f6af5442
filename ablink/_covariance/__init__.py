"""Covariances, which describe their own parameters."""
