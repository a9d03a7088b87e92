"""Tables as people save them, and as `vigf` prints them."""
