"""Talking OpenFlow 1.3 to switches."""
