"""What the public functions return: the classes, their summaries and plots, and their stored form."""
