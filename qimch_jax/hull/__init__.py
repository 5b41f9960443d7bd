"""The search for anchors, and its stages."""
