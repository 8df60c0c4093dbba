"""What the values say, and where to look next. It is handed a way to get values."""
