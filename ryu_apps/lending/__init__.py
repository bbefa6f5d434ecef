"""The planners that lend idle room, and that keep transfers on course."""
