"""Reading series from files as people save them. Nothing here imports JAX."""
