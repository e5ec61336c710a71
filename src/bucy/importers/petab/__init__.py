"""PEtab: from its tables to one model and a batch of experiments."""
