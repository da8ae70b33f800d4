"""Watch new rows, and raise an alarm when the regression changes."""
