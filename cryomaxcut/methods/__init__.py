"""The two classification methods, each from images to labels."""
