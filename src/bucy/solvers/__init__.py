"""One step of an equation, and the control of its length."""
