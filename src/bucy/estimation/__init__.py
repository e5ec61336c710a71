"""Smoothing, prediction, forecasting and online filtering."""
