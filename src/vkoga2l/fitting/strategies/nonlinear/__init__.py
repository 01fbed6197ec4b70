"""A first layer with hidden units, whose amplitude and noise vary from place to place."""
