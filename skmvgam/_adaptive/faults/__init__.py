"""Find the readings that a series should not be learnt from, and the breaks in it.

`evidence` says when an odd reading is believed. `stuck` and `dead` find faulty meters. `breaks`
estimates a lasting step, and `detector` says when there is one. `screen` joins them, and turns
readings into errors.
"""
