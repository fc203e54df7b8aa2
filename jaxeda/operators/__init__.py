"""Variation and selection steps that algorithms share. They see flat arrays only."""
