"""What was asked for: checked options, axes, per-pixel inputs and regions."""
