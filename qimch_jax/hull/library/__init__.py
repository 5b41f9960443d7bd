"""The search for anchors among the rows of a separate Y."""
