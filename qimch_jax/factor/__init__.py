"""From anchors to a factorisation."""
