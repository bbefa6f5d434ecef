"""Tell others what happens: the record file and the webhook. Neither holds the controller up."""
