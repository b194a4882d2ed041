"""The allocation rule and its users: batches, lists, the ledger and the imbalance bootstrap."""
