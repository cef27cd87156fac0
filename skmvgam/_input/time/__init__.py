"""The one reader of time.

`stamps` parses timestamps, and `finding` says which of a table's are its rows' own. `durations`
reads every length of time, `frequencies` every run of periods, and `steps` the spacing of rows.
`cutoffs` says what is known when, and `cycle` where a row stands in a day, week or year. `long`
turns a long table into a wide one. `clock` and `grid` put these together for a fitted model.
"""
