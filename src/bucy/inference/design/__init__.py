"""The expected information of an experiment, and the design of its inputs."""
