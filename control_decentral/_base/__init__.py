"""Arrays, matrix equations, workers and drawing. Nothing here knows of a design."""
