"""The methods of five papers, in plain numpy. docs/methods.md says where each departs from its paper."""
