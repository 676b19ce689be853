"""What a step is made of: memories, noise, delays, diffusion and events, each as one `Part`."""
