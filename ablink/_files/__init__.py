"""Tables and rasters, in and out. `formats` opens them, and `output` writes predictions."""
