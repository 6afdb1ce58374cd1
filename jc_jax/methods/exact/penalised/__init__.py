"""The exact fit under a penalty on the associations."""
