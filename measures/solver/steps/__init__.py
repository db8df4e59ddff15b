"""What the core lacks for hard problems: other steps than Newton's, and safeguards."""
