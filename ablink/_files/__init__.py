"""Reads and writes tables and rasters. `formats` opens input files, and `output` writes predictions."""
