"""Problem families: each builds an ordinary scenario from a user's file."""
