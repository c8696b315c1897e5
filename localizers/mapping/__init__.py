"""Maps from walked surveys: of emitters whose place nobody knows, and of the magnetic field."""
