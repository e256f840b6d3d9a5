"""What lies behind `foldstats.plot`: the numbers of a picture, and the parts that draw them."""
