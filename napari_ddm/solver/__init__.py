"""The solver: it checks the request, plans, drives the rounds and decides when to stop."""
