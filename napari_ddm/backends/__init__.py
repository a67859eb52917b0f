"""Where subdomains run. A backend knows no model and no method."""
