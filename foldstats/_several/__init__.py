"""The law of a function of several random inputs."""
