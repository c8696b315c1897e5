"""What Bluetooth adverts say: the frames, their bytes, and the keys behind rotating addresses. No I/O."""
