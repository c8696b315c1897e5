"""Encodes and decodes Bluetooth Low Energy adverts, and identifies who sent them, with no I/O.

`frames` defines the contents of an advert as typed records, and `codec` converts them to and from bytes.
`beacon_registry` remembers which beacon uses which address, and `identity_keys` resolves a phone's rotating address.
"""
