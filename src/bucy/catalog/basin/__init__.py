"""Basin's terpolymerization reactor, and the paper's experiment."""
