"""Simulation, Monte Carlo studies and error bounds."""
