"""What the library needs of JAX and of the machine. Nothing here knows of Gaussians."""
