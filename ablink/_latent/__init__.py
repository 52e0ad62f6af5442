"""Presence and counts: inference for a Gaussian field that is seen only through a family."""
