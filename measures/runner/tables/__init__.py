"""Reading tables as people save them, and writing results that are safe to open."""
