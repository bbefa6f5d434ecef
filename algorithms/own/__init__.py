"""Users' own policies: finding them, what they build plans with, and checking those plans."""
