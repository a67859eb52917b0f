"""The places where subdomains run. A backend knows no model and no method."""
