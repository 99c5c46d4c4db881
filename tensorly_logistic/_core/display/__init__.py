"""Results that print as text and as HTML."""
