"""The file format of saved results: a container, and the values inside it."""
