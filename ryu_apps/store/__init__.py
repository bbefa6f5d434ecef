"""Where admitted requests are kept, so that they outlive the controller."""
