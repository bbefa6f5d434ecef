"""Chapter 5: replicas of a chain on distinct servers, for the most revenue."""
