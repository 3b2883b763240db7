"""The record of a watch: its rows, its checkpoint, and what follows from them."""
