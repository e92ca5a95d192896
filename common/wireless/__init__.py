"""The floor, the channel, the link budget and the energy model."""
