"""How rows are held and read."""
