"""Takes any filter through any record. It knows no particular filter."""
