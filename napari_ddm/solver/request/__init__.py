"""The validated arguments of `solve`: options, axes, mask and regions; and small helper solves."""
