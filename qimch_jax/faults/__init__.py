"""The screen that keeps faulty entries, rows and columns from becoming anchors."""
