"""The fast filters, for one gate and an exactly recorded voltage."""
