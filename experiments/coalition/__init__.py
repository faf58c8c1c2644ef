"""Studies of a coalition from its files, with no feeder: sharing imbalance, joint bids, contracts and shifted work."""
