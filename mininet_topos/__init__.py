"""The lab: Mininet and a private Open vSwitch, in a network namespace of their own."""
