"""What the ledger books of each link's queues: room for bursts, and strict requests' waits."""
