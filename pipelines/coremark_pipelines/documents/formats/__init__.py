"""The formats that hold one image a file."""
