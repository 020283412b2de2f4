"""Find the tables in a text file or a workbook, however an instrument laid them out."""
