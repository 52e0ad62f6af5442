"""Users' data, checked and in standard form."""
