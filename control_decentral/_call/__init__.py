"""What all the steps of one call share: its limits, its progress bar and its errors."""
