"""One trial's hazard ratios, as other programs give them."""
