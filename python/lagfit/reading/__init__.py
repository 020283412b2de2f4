"""From a user's file or table to a dataset, in stages:

1. bytes to rows of text: `layouts/cells`, `layouts/workbook`; `abf/` gives a table at once
2. where the tables are: `tables`, `across`, `plates`, `gathering` and `stacked`, in `layouts/`
3. a table's names and first row: `layouts/blocks`
4. which table: `sources`, `layouts/choice`
5. times that are given as settings, and columns with their own times: `layouts/settings`,
   `layouts/sampling`, `layouts/pairs`, `clocks`
6. which rows: `picking`, `labels`
7. pairs of columns, files and long outputs to one table: `own_times`, `several_files`,
   `long_outputs`, `stacking`
8. what each column is for: `roles`, `runs`; `nonmem/` for its layout
9. cells to numbers and times: `numbers`, `times`, `limits`, `screening`
10. rows to experiments and series: `conditions`, `columns`
11. experiments to groups, less any blanks: `groups`, `plate_maps`
"""
