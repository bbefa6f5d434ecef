"""The version of Sluice, which every file of results states."""

VERSION = "0.2.0"
