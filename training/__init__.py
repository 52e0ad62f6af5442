"""Trains the networks in weights/. Run `python -m training --help` from a clone."""
