"""The one way down the tiers and back: look up, fill, store. Nothing here knows a model."""
