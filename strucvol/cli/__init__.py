"""The ``strucvol`` command."""
