"""What `uniopsd plan` predicts for the shipped configs, and how close it comes to a real run."""
