"""Maps of several inputs."""
