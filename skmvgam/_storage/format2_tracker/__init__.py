"""The tracker of release 0.2, frozen, so that a file of format 2 forecasts and updates as it did.

No fit makes one, so only what runs is kept here, and nothing may change its results. An error goes
through a screen to Kalman filters of a level and of the weights of the mean's terms, whose
forecasts are blended by a running ridge regression. The same follows the errors' sizes. A *slot* is
a season, a *trail* has a filter's latest states, and *staleness* is how many rows older the last
known outcome is than it would have been without a gap.
"""
