"""Checks the request, plans, drives the rounds and decides when to stop."""
