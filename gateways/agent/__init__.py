"""`aisleway gateway`. It runs on a Raspberry Pi, so nothing here may import numpy or what is built on it."""
