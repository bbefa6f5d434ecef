"""What several commands write: request files, and values for a spreadsheet."""
