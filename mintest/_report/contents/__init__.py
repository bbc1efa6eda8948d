"""What a summary or a table says: its rows, columns and notes."""
