"""Finds the switches in a traced function, and runs it with their values held."""
