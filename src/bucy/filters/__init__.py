"""The filter contract, its one driver, and a file per family of filters."""
