"""What a run that numbers objects does before and after it solves for their foreground."""
