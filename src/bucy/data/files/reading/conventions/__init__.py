"""Tables that are not simply one column to a quantity and one row to a time."""
