"""The updates, one in each file, and the schedules that are made of them."""
