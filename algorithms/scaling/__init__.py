"""Shared instances that are launched and migrated (chapter 4)."""
