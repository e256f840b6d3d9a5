"""One small interface over every kind of base distribution."""
