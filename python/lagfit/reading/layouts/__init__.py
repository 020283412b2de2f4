"""Find the tables in a text file or a workbook, however an instrument laid them out.

- A series in each column: a block of rows with numbers in the same columns. A new header row begins
  a new table.
- A series in each row: a header row has ten or more rising times, and each row below it begins with
  a label. If the times start again, a new table begins.
- Names in several rows or columns: the well's name is used, even if its letter and number are in
  separate cells, or within a longer header such as `Enzyme 2 (A02)`.
- A block for each well: the well is named in its corner or title. Its values are the block's
  `Mean`, if it has one, and it keeps its own times.
- A plate-shaped block for each time: the time is beside each block's first row, or in the lines
  above it. Rows without letters are A, B, C and so on, counting empty lines.
- Times as settings: an interval or a rate, and perhaps a start, replace any count of the samples.
- Times in a block of their own: two neighbouring blocks begin with the same column, such as the
  reading's number. One has the values, and the other one column of times, or one for each well.
"""
