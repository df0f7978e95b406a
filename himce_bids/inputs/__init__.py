"""From a user's data to checked cohorts. Nothing here changes them."""
