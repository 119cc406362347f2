"""Small shared pieces: errors, pytree helpers, compilation, memory limits."""
