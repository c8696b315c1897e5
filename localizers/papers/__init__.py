"""The methods of five papers, in plain numpy. docs/understand/methods.md says where each departs from its paper."""
