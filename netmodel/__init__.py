"""Networks, requests and placements: the vocabulary that every other package shares."""
