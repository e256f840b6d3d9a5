"""The joint density of m functions of m inputs."""
