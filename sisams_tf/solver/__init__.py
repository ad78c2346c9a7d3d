"""One loop, a plan, and the methods that take turns in it. Nothing here names a game or touches a file."""
