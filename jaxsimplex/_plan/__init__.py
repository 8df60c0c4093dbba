"""Where to evaluate: options, the radius, bounds, the stencil and its solve."""
