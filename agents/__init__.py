"""The mathematics: compensator, node, edge and ledger. No I/O, clock or randomness."""
