"""The methods, one to a file, and the choice among them."""
