"""What the user writes: structures, sets, requirements, forms of controller and models."""
