"""Execution backends for subdomains: threads or Ray. A backend knows no model and no method."""
