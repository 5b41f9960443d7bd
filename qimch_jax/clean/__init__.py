"""What comes before a search: gaps are filled, and faults set aside, by low-rank models."""
