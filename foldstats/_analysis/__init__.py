"""From a model back to its inputs: which of them matter, and what an outcome says of them."""
