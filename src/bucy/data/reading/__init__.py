"""The stages of `read_table`: a source becomes grids of cells, then columns, then numbers."""
