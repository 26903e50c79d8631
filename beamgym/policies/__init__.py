"""Making policies by name, and handing each what it declares to know."""
