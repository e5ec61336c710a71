"""Tests of a model on its filter's innovations."""
