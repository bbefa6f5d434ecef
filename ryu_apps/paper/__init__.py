"""The core without switches, agents or a store, in virtual time."""
