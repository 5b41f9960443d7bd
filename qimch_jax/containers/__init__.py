"""What callers hold, as arrays: other libraries' containers, their axes and their gaps."""
