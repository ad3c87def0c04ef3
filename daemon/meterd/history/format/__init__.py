"""What the file holds: its tables and views, their versions, and its rows as Python has them."""
