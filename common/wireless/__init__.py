"""This package models the floor, the channel, the link budget and the energy."""
