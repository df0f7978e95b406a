"""Maps in a BIDS dataset."""
