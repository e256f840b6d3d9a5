"""Laws that are all point masses."""
