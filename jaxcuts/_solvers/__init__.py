"""The methods, one to a file or folder."""
