"""Other makers' senders. Each format turns its messages into the native records; `routing` lists the formats."""
