"""The one reader of time.

`stamps` parses timestamps, `finding` says which of a table's are its rows' own, and `unread`
refuses those in any other form. `durations` reads every length of time, `frequencies` every run of
periods, and `steps` the spacing of rows. `cutoffs` says what is known when, and `cycle` where a row
stands in a day, week or year. `holidays` and `special_days` say which days are worked. `long` turns
a long table into a wide one. `clock` and `grid` put these together for a fitted model.
"""
