"""Classic algorithms that several policies build on. They know nothing of requests."""
