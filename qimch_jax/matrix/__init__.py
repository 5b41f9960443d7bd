"""How rows are held and read, and the checks on what callers pass."""
