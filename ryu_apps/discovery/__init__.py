"""What is in the network, and what is up."""
