"""The stages that turn a file into columns of numbers."""
