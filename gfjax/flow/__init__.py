"""The flow: Cayley steps, their three parts and the loop. It knows no chemistry."""
