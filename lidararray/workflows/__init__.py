"""Commands that join several steps."""
