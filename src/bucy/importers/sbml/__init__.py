"""SBML: from a document to a system of equations, and from that to a model."""
