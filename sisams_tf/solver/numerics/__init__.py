"""The float64 routines that the methods call. They keep no state, and know nothing of rounds."""
