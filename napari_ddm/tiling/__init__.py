"""Boxes, essential domains and tile plans: pure geometry."""
