"""The only code that uses Flower's or Ray's private names."""
