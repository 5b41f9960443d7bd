"""What callers pass, as matrices: other libraries' containers, masks, and the checks on both."""
