"""A simulated antenna array: compound Gaussian clutter, noise, interferers and moving targets."""
