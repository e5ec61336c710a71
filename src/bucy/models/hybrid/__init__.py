"""What makes a model a hybrid one: switches in its functions, and events."""
