"""All BIDS reading, pairing and writing."""
